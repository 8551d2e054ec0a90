"""A spec means the same on every path, and one that is accepted stays usable."""

import numpy as np
import pytest

from mdm_core import Estimator, SpecError, fit
from tests.core.test_mismatch import gauss_markov, named
from tests.support.records import codes, level, streamed

AUTO = {"model": {"preset": "auto"}}


def accelerating(axes):
    rng = np.random.default_rng(0)
    return rng.normal(size=(300, axes)).cumsum(0).cumsum(0).cumsum(0) + rng.normal(size=(300, axes))


@pytest.mark.parametrize(("axes", "more"), [(22, {}), (13, {"periods": [50]})])
def test_auto_chooses_only_presets_within_the_size_limit(axes, more):
    estimate = streamed({"model": {"preset": "auto", "axes": axes}} | more, accelerating(axes))

    assert (estimate.status, estimate.preset) == ("ready", "constant_velocity")
    assert "model_mismatch" in codes(estimate)
    Estimator(estimate.pinned or AUTO)


@pytest.mark.parametrize("batch", [{}, {"sigma": 1.0}])
@pytest.mark.parametrize(
    ("states", "preset"), [(["level"], "level"), (["level", "rate"], "constant_velocity")]
)
def test_the_names_of_states_say_which_preset_auto_takes(states, preset, batch):
    estimate = fit(AUTO | {"states": states}, level(400), **batch)

    assert (estimate.preset, list(estimate.states)) == (preset, states)


def test_names_that_suit_no_preset_are_refused_at_once():
    with pytest.raises(SpecError, match="Give each axis 1 to 3"):
        Estimator(AUTO | {"states": list("abcd")})


@pytest.mark.parametrize("scale", [1e-310, 1e-160, 1e-100])
def test_noise_too_faint_to_compute_with_is_named(scale):
    estimate = streamed(AUTO, scale * level(400))

    assert estimate.filter is None
    assert any("smaller unit" in text or "no noise" in text for text in estimate.findings)


def test_independent_channels_have_their_own_time_constants_with_sigma_too():
    spec = {"model": {"preset": "static", "axes": 2, "dt": 1}, "terms": ["correlated"]}
    z = np.column_stack([gauss_markov(6000, 1, 3), gauss_markov(6000, 1, 100, seed=2)])
    z += np.random.default_rng(3).normal(size=z.shape)

    plain, weighted = fit(spec, z), fit(spec, z, sigma=1.0)

    for name, truth in [("correlation_time_z1", 3), ("correlation_time_z2", 100)]:
        low, high = named(weighted)[name].interval
        assert low < truth < high
        assert low < named(plain)[name].value < high
    live = streamed(weighted.pinned, z, sigma=1.0)
    assert live.alpha == pytest.approx(weighted.alpha[:4], rel=0.1)


def test_a_list_of_time_constants_must_match_the_channels():
    for spec in (AUTO, {"model": {"preset": "level"}}):
        with pytest.raises(SpecError, match="2 times, but the model has 1"):
            Estimator(spec | {"correlation_time": [1, 2]})


@pytest.mark.parametrize("preset", ["level", "auto", "static"])
def test_a_change_is_dated_with_automatic_terms_too(preset):
    z = level(4000, q=1e-4, r=0) + np.repeat([1, 4], 2000) * level(4000, q=0, seed=1)

    estimate = streamed({"model": {"preset": preset}, "terms": "auto", "half_life": "auto"}, z)

    assert named(estimate)["r"].changed_at == pytest.approx(2000, abs=30)


@pytest.mark.parametrize("seed", range(4))
def test_a_speed_that_dies_away_is_not_called_a_slow_error(seed):
    z = 0.1 * gauss_markov(20_000, 0.1, 50, seed).cumsum() + gauss_markov(
        20_000, 0.25, 20, seed + 9
    )
    z += 0.2 * level(20_000, q=0, seed=seed + 20)

    estimate = fit({"model": {"preset": "auto", "dt": 0.1}}, z)

    said = [text for text in estimate.findings if "(correlated noise)" in text]
    assert not said or named(estimate)["correlated"].value < 1
