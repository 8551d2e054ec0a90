"""Terms fitted to the octave sums: formulas against dense covariances, and awkward records."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core._sums.octaves.octaves import Octaves
from mdm_core._terms import shapes
from mdm_core._terms.allan import allan_curve, model_curve
from mdm_core._terms.channels import fit_terms
from mdm_core._terms.findings import findings
from mdm_core._terms.results import NoFit, parameter_names
from tests.support.coloured import SENSORS, Sensor, flicker, gauss_markov, motion

N = 20_000
COUNT = np.arange(N)
WANDERING = Sensor("level", {"q": 1e-4, "r": 1.0, "correlated": 0.5, "correlation_time": 20.0}, N)


def summed(z, preset="level", dt=1.0, decay=1.0):
    octaves = Octaves(preset, decay)
    octaves.add(z, np.full(len(z), dt))
    return octaves


def fitted(z, preset="level", terms="auto", dt=1.0, **options):
    return fit_terms([summed(z, preset, dt)], preset, terms, **options)[0]


def assert_holds(noise, truth):
    """Each true value lies within one and a half times its interval's reach."""
    for name, true in truth.items():
        value, _, _, (low, high) = (noise.parameters | {"drift": noise.drift})[name]
        assert value - 1.5 * (value - low) <= true <= value + 1.5 * (high - value), name


def white(seed=0):
    return np.random.default_rng(seed).normal(size=N)


COVARIANCES = {  # generalised, of the readings themselves
    "white": lambda t: 1.0 * (t == 0),
    "quantization": lambda t: 2.0 * (t == 0) - (t == 1),
    "correlated": lambda t: np.exp(-t / 7.0),
    "walk": lambda t: -t / 2,
    "integrated flicker": lambda t: t**2 * np.log(np.maximum(t, 1)) / (2 * np.pi),
    "integrated walk": lambda t: t**3 / 12,
    "twice integrated walk": lambda t: -(t**5) / 240,
}


@pytest.mark.parametrize("m", [1, 2, 16])
@pytest.mark.parametrize("kind", COVARIANCES)
def test_each_shape_is_the_variance_of_a_residue(kind, m):
    weights = np.repeat([1, -3, 3, -1], m) / m
    lags = np.abs(np.subtract.outer(*[np.arange(4.0 * m)] * 2))

    found = shapes.residue_variance(shapes.shape_of(kind, 7.0), 3, np.array([float(m)]))

    assert found[0] == pytest.approx(weights @ COVARIANCES[kind](lags) @ weights, rel=0.003)


def test_very_slow_correlated_noise_is_a_walk():
    m = 2.0 ** np.arange(4)
    slow = shapes.residue_variance(shapes.gauss_markov(1e9), 2, m)

    assert_allclose(slow, 2e-9 * shapes.tabulated("walk", 2)[:4], rtol=1e-6)


def test_the_model_curve_follows_the_textbook_laws():
    tau = np.array([10.0, 1000.0])
    rate = model_curve("imu", {"q": 3.0, "r": 2.0, "flicker": 5.0, "drift": 0.1}, 0.01, tau)
    clock = model_curve(
        "clock", {"white_fm": 2, "random_walk_fm": 3, "r": 4, "flicker": 5}, 0.01, tau
    )
    floor = np.full(2, 10 * np.log(2) / np.pi)

    laws = {"q": tau, "r": 0.02 / tau, "flicker": floor, "drift": tau**2 / 200}
    assert_allclose(np.square([rate["terms"][name] for name in laws]), list(laws.values()), 1e-3)
    assert_allclose(np.square(clock["model"]), 2 / tau + tau + 12 / tau**2 + floor, 1e-3)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda z: z + 1e10,
        lambda z: np.where(white(1) > 0.5, np.nan, z),
        lambda z: np.where(COUNT % 2000 > 1850, np.nan, z),
    ],
    ids=["offset", "gaps", "outages"],
)
def test_awkward_records_give_the_true_terms(spoil):
    noise = fitted(spoil(WANDERING.record(0)))

    assert (noise.terms, noise.quality) == (("correlated",), "good")
    assert_holds(noise, WANDERING.truth)


def test_auto_gives_what_naming_its_choice_gives_and_bounds_the_rest():
    z = WANDERING.record(1)
    auto, named = fitted(z), fitted(z, terms=["correlated"])

    assert list(auto.parameters) == parameter_names("level", "auto")
    assert_allclose(
        [auto.parameters[name][:3] for name in named.parameters],
        [v[:3] for v in named.parameters.values()],
    )
    for name in ("flicker", "quantization"):
        assert auto.parameters[name].value == auto.parameters[name].interval[0] == 0
        assert 0 < auto.parameters[name].interval[1] < 0.2
    assert auto.drift.value == 0
    assert np.linalg.eigvalsh(auto.covariance).min() > 0


def test_a_named_term_that_is_not_there_is_zero():
    noise = fitted(white(), terms=["correlated", "low_pass"])

    assert noise.terms == ()
    assert noise.parameters["correlated"].value == noise.parameters["correlation_time"].value == 0


def test_a_clock_shows_flicker_in_its_frequency_and_ageing():
    rng = np.random.default_rng(2)
    frequency = 0.1 * white(1) + flicker(rng, N, 1e-3) + 1e-4 * COUNT
    noise = fitted(white() + 2 * frequency.cumsum(), "clock", dt=2.0)

    assert noise.terms == ("flicker", "drift")
    assert_holds(noise, {"white_fm": 0.02, "r": 1.0, "flicker": 1e-3, "drift": 5e-5})


def test_a_sensors_filter_leaves_its_density_and_the_allan_curve_right():
    gyro = SENSORS["gyro, low-pass"]._replace(samples=N)
    octaves = summed(gyro.record(0), dt=gyro.dt)
    (noise,) = fit_terms([octaves], "level", "auto")
    curve = allan_curve("z", octaves, noise)

    assert noise.terms == ("low_pass",)
    assert noise.density == pytest.approx(2e-4, rel=0.04)
    assert noise.walk.value == 0 and 2e-5 < noise.walk.interval[1] < 3e-4
    assert_allclose(curve["model"][:9], curve["deviation"][:9], rtol=0.15)


@pytest.mark.parametrize("period", [52.0, 300.0])
def test_a_cycle_is_told_and_naming_it_mends_the_fit(period):
    z = white() + 3 * np.sin(2 * np.pi * COUNT / period)
    blind, told = fitted(z, dt=0.5), fitted(z, dt=0.5, periods=[period / 2])

    assert blind.quality != "good"
    assert blind.cycle == pytest.approx(period / 2, rel=0.05)
    assert any("cycle" in sentence for sentence in findings(blind))
    assert (told.quality, told.terms, told.cycle) == ("good", (), None)
    assert_holds(told, {"q": 0.0, "r": 1.0})


def test_a_wrong_model_says_where_it_fails():
    noise = fitted(white() + gauss_markov(np.random.default_rng(1), N, 4.0, 30.0), "static", ())

    assert noise.quality == "fails"
    assert noise.misfit[0] < 30 < noise.misfit[1]


def test_two_correlated_terms_are_not_taken_for_a_filter_and_keep_their_curve():
    rng = np.random.default_rng(1)
    octaves = summed(white() + gauss_markov(rng, N, 1, 8) + gauss_markov(rng, N, 1, 300))
    (noise,) = fit_terms([octaves], "static", "auto")
    curve = allan_curve("z", octaves, noise)

    assert "low_pass" not in noise.terms
    assert_allclose(curve["model"][:10], curve["deviation"][:10], rtol=0.2)


def test_heavy_tails_widen_the_interval():
    heavy = np.random.default_rng(0).laplace(size=N) / np.sqrt(2)

    error = fitted(heavy, terms=()).parameters["r"].std_error

    assert error == pytest.approx(np.sqrt(5 / N), rel=0.15)


def test_the_preset_is_chosen_for_all_channels_together():
    moving = white(1) + motion(np.random.default_rng(2), np.ones(N), 1e-4, 2)
    sums = [summed(z, "auto") for z in (white(), moving, np.ones(N))]

    still, target, stuck = fit_terms(sums, "auto", "auto")

    assert still.preset == target.preset == "constant_velocity"
    assert stuck.cause == "constant"


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_polynomial_is_the_drift_of_the_preset_that_it_needs(degree):
    noise = fitted(white() + 100 * (COUNT / N) ** degree, "auto")

    assert noise.preset == ["level", "constant_velocity", "constant_acceleration"][degree - 1]
    assert_holds(noise, {"drift": 100 * [1, 2, 6][degree - 1] / N**degree})


def test_recording_as_long_as_advised_shows_the_walk():
    *_, advice = findings(fitted(white()[:2000], terms=()))
    size = float(advice.split("To measure one of ")[1].split(",")[0])
    times = float(advice.split(", ")[-1].split()[0])

    longer = Sensor("level", {"q": size, "r": 1.0}, int(2000 * times))
    seen = [fitted(longer.record(seed), terms=()).walk.value > 0 for seed in range(20)]

    assert np.mean(seen) >= 0.7


def test_any_record_gives_finite_numbers_or_a_reason():
    for seed in range(150):
        rng = np.random.default_rng(seed)
        count = int(rng.choice([3, 21, 40, 100, 1000]))
        z = rng.standard_t(rng.choice([1, 30]), count)
        for _ in range(rng.integers(5)):
            z = z.cumsum()
        z = np.repeat(np.round(z, rng.choice([-1, 9])), rng.choice([1, 4]))[:count]
        z[rng.random(count) < rng.choice([0, 0.1, 0.6])] = np.nan
        preset = str(rng.choice(["auto", "static", "imu", "clock", "constant_acceleration"]))
        terms = ["auto", "auto", ["correlated", "flicker"], ["low_pass", "drift"], ()][seed % 5]
        octaves = summed(z * 10.0 ** rng.integers(-30, 30), preset, 0.01, rng.choice([1, 0.99]))
        options = [{}, {}, {"correlation_time": 0.3}, {"periods": [0.16]}][seed % 4]

        (noise,) = fit_terms([octaves], preset, terms, **options)

        json.dumps([allan_curve("z", octaves, noise), findings(noise, "z")], allow_nan=False)
        if not isinstance(noise, NoFit):
            assert np.isfinite([*noise.covariance.flat, noise.density]).all(), seed
            for value, raw, _, (low, high) in [*noise.parameters.values(), noise.walk]:
                assert 0 <= low <= value <= high < np.inf and np.isfinite(raw), seed


def test_the_example_in_the_manual_holds():
    page = (Path(__file__).parents[2] / "docs" / "noise.md").read_text("utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)

    assert "assert" in example
    exec(example, {})
