"""Options laid over a spec."""

import pytest

from mdm_core import Spec, SpecError
from service.readers.specs import SPEC_OPTIONS, spec_with

LEVEL = {"model": {"preset": "level"}, "half_life": 50}


def test_every_field_of_a_spec_is_an_option():
    assert SPEC_OPTIONS.keys() ^ Spec.model_fields.keys() == {"model", "dt", "G", "input_acts"}


def test_options_as_typed_override_the_spec():
    typed = {"dt": "0.5", "terms": "drift, offset", "periods": "60,8.64e4", "half_life": "auto"}

    spec = spec_with(LEVEL, typed | {"window": None, "file": "log.csv"})

    assert (spec.model.dt, spec.terms, spec.periods) == (0.5, ["drift", "offset"], [60, 86400])
    assert (spec.half_life, spec.window) == ("auto", "auto")
    assert spec_with(spec, {"terms": "auto", "window": "8"}).model_dump(
        include={"terms", "window", "periods"}
    ) == {"terms": "auto", "window": 8, "periods": [60, 86400]}


def test_the_options_of_a_filter_reach_the_spec_and_its_model():
    typed = {"wander": "sensor", "current": "0.01, 4", "thinning": "8", "moments": "true"}

    spec = spec_with(LEVEL, typed | {"G": "[[1]]", "input_acts": "after"})

    assert (spec.wander, spec.thinning, spec.moments) == ("sensor", 8, True)
    assert (spec.model.G, spec.model.input_acts) == ([[1]], "after")
    assert spec.current.model_dump() == {"Q": [[0.01]], "R": [[4]]}
    assert spec_with(LEVEL, {"current": '{"Q": [[0.01]], "R": [[4]]}'}).current == spec.current


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *[("dt", "fast"), ("dt", "nan"), ("periods", "1,,2"), ("terms", "pink"), ("noise", "{")],
        *[("current", "1"), ("current", "a,b"), ("moments", "maybe"), ("G", "[1"), ("wander", "1")],
    ],
)
def test_a_wrong_value_is_refused_under_its_name(name, text):
    with pytest.raises(SpecError, match=name):
        spec_with(LEVEL, {name: text})
