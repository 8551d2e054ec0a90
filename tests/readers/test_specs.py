"""Options laid over a spec."""

import pytest

from mdm_core import Spec, SpecError
from service.readers.specs import SPEC_OPTIONS, spec_with

LEVEL = {"model": {"preset": "level"}, "half_life": 50}


def test_every_field_of_a_spec_is_an_option():
    assert SPEC_OPTIONS.keys() - {"dt"} == Spec.model_fields.keys() - {"model"}


def test_options_as_typed_override_the_spec():
    typed = {"dt": "0.5", "terms": "drift, offset", "periods": "60,8.64e4", "half_life": "auto"}

    spec = spec_with(LEVEL, typed | {"window": None, "file": "log.csv"})

    assert (spec.model.dt, spec.terms, spec.periods) == (0.5, ["drift", "offset"], [60, 86400])
    assert (spec.half_life, spec.window) == ("auto", "auto")
    assert spec_with(spec, {"terms": "auto", "window": "8"}).model_dump(
        include={"terms", "window", "periods"}
    ) == {"terms": "auto", "window": 8, "periods": [60, 86400]}


@pytest.mark.parametrize(
    ("name", "text"),
    [("dt", "fast"), ("dt", "nan"), ("periods", "1,,2"), ("terms", "pink"), ("noise", "{")],
)
def test_a_wrong_value_is_refused_under_its_name(name, text):
    with pytest.raises(SpecError, match=name):
        spec_with(LEVEL, {name: text})
