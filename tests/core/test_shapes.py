"""`moments`, S, and structure that the spec leaves out: small seeded runs of the benchmark."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy import shapes as bench
from mdm_core import Estimate, Estimator, SpecError, analyze, export, fit, run_filter
from tests.support.records import LEVEL, assert_near, codes, level, streamed, track
from tests.test_manual import blocks

MOMENTS = LEVEL | {"moments": True, "outliers": "keep"}


def assert_shape(shape, skewness, kurtosis):
    """Within half as much again as the interval, which chance all but never exceeds."""
    for value, (low, high), truth in [
        (shape.skewness, shape.skewness_interval, skewness),
        (shape.excess_kurtosis, shape.excess_kurtosis_interval, kurtosis),
    ]:
        assert 1.5 * (low - value) < truth - value < 1.5 * (high - value), shape


def skewed(count, seed=0):
    """A level's w, which is Gaussian, and its v, which is exponential."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=count), rng.exponential(size=count) - 1


@pytest.mark.parametrize("side", "wv")
@pytest.mark.parametrize("law", ["Laplace", "uniform", "exponential"])
@pytest.mark.parametrize("problem", ["level", "tracker"])
def test_each_source_gets_its_own_shape(problem, law, side):
    estimate, truth = bench.shapes_of(problem, law, side, 0), bench.LAWS[law]

    own, other = estimate.shapes[:: 1 if side == "w" else -1]

    assert_shape(own, truth.skewness, truth.kurtosis)
    assert_shape(other, 0, 0)
    assert own.excess_kurtosis == pytest.approx(truth.kurtosis, rel=0.35)
    assert other.degrees_of_freedom is None
    assert (own.degrees_of_freedom is None) == (law == "uniform")


def test_shapes_of_an_unobservable_time_varying_model():
    estimate = bench.shapes_of("unknown input", "exponential", "w", 0)

    assert [shape.name for shape in estimate.shapes] == ["q_1", "q_2", "r_1", "r_2"]
    for shape in estimate.shapes:
        assert_shape(shape, *((2, 6) if shape.name[0] == "q" else (0, 0)))
    assert estimate.shapes[1].skewness_interval[0] > 1


@pytest.mark.parametrize("side", "wv")
def test_degrees_of_freedom_where_the_kurtosis_does_not_exist(side):
    estimate = bench.shapes_of("level", "Student 4", side, 1, bench.one_pass)

    own, other = estimate.shapes[:: 1 if side == "w" else -1]

    assert own.degrees_of_freedom == pytest.approx(4, abs=0.6)
    assert other.degrees_of_freedom is None
    whose = "The process noise (q)" if side == "w" else "The sensor's noise (r)"
    assert next(f for f in estimate.findings if "heavy tails" in f).startswith(whose)


def test_intervals_cover():
    records = (skewed(1500, seed) for seed in range(30))
    found = [fit(MOMENTS, w.cumsum() + v).shapes[1] for w, v in records]

    intervals = np.array([(s.skewness_interval, s.excess_kurtosis_interval) for s in found])

    assert ((intervals[..., 0] < (2, 6)) & (intervals[..., 1] > (2, 6))).mean() >= 0.9


def test_a_weak_noise_has_a_wide_interval():
    q, r = fit(MOMENTS, level(20_000, q=0.01)).shapes

    assert np.ptp(q.excess_kurtosis_interval) > 6 > 0.5 > np.ptp(r.excess_kurtosis_interval)


def test_a_continuous_tracker_at_uneven_stamps_is_found_gaussian():
    intervals = np.random.default_rng(1).exponential(size=2000)
    spec = {"model": {"preset": "constant_velocity"}, "moments": True}

    for shape in fit(spec, track(intervals, 10, 0.1), t=intervals.cumsum()).shapes:
        assert_shape(shape, 0, 0)


@pytest.mark.parametrize("field", ["sigma", "scale", "track", "gaps", "units"])
def test_shapes_allow_for_what_a_batch_says(field):
    (w, v), size = skewed(4000), np.exp(np.sin(np.arange(4000) / 100))
    labels, kept = np.arange(4000) // 6, np.flatnonzero(np.cos(np.arange(4000) ** 2) > -0.5)
    batch = {
        "sigma": {"z": w.cumsum() + size * v, "sigma": size},
        "scale": {"z": (size * w).cumsum() + size * v, "scale": size},
        "track": {"z": w.cumsum() + v + 1e3 * np.sin(labels), "track": labels},
        "gaps": {"z": (w.cumsum() + v)[kept], "t": kept},
        "units": {"z": 1e-30 * (w.cumsum() + v)},
    }[field]

    q, r = fit(MOMENTS | {"model": {"preset": "level", "dt": 1}}, **batch).shapes

    assert_shape(q, 0, 0)
    assert_shape(r, 2, 6)


@pytest.mark.parametrize("preset", ["level", "auto"])
def test_shapes_do_not_depend_on_batching_or_storing(preset):
    (w, v), spec = skewed(1500), LEVEL | {"moments": True, "half_life": 1000}
    z = np.column_stack([w.cumsum() + v, v[::-1]])
    z[700, 0], spec["model"] = 90.0, {"preset": preset, "axes": 2}
    whole, estimator = streamed(spec, z), Estimator(spec)

    for rows in np.split(z, [1, 255, 257, 320, 321, 699, 1111]):
        estimator.update(rows)
        estimator.estimate()
        estimator = Estimator.from_bytes(estimator.to_bytes())

    pieces = estimator.estimate()
    assert pieces.findings == whole.findings
    for name in ("skewness", "excess_kurtosis_interval", "histogram"):
        ours, theirs = ([getattr(s, name) for s in e.shapes[2:]] for e in (pieces, whole))
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


def test_the_findings_say_what_the_gate_left_out():
    z = level(4000, q=1)
    z[99::400] += 60

    estimate = streamed(LEVEL | {"moments": True}, z)

    assert_shape(estimate.shapes[1], 0, 0)
    assert "10 of z (the latest at sample 3700)" in " ".join(estimate.findings)
    assert Estimate.from_dict(estimate.to_dict()).shapes == estimate.shapes


def test_the_histogram_of_gaussian_noise_is_the_normal_curve():
    histogram, centres = fit(MOMENTS, level(20_000)).shapes[1].histogram, np.linspace(-6, 6, 25)

    assert_allclose(histogram, 0.5 * np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi), atol=0.01)


def test_a_stream_that_does_not_ask_keeps_nothing_and_is_told_of_the_option():
    w, v = skewed(3000)
    plain, asking = Estimator(LEVEL), Estimator(LEVEL | {"moments": True})
    for estimator in (plain, asking):
        estimator.update(w.cumsum() + v)

    estimate = plain.estimate()

    assert estimate.shapes == ()
    assert len(plain.to_bytes()) < len(asking.to_bytes()) / 2
    assert_allclose(estimate.alpha, asking.estimate().alpha, rtol=1e-6)
    assert any('"moments"' in w.message for w in estimate.warnings if w.code == "non_gaussian")


def test_what_cannot_be_known_has_no_shape():
    two_walks = {"model": {"F": [[1, 0], [0, 1]], "H": [[1, 1]]}, "moments": True}

    told = [shape.skewness is not None for shape in fit(two_walks, level(2000, q=1)).shapes]

    assert told == [False, False, True]
    for z in (np.ones(1000), level(50)):
        assert all(shape.skewness is None for shape in fit(MOMENTS, z).shapes)


def test_no_interval_lies_wholly_where_no_noise_can():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        weak = fit(MOMENTS, 0.05 * rng.normal(size=1000).cumsum() + rng.laplace(size=1000))

        assert (weak.shapes[0].excess_kurtosis_interval or (0, 0))[1] > -2
        assert "light" not in weak.findings[0]


@pytest.mark.parametrize("estimate", [fit, streamed])
@pytest.mark.parametrize("order", [1, 2])
def test_shapes_are_those_of_the_preset_and_the_drift_that_auto_found(estimate, order):
    w, v = skewed(4000)
    z = (w + 0.8).cumsum() if order == 1 else (0.1 * w + 0.1).cumsum().cumsum()

    found = estimate(MOMENTS | {"model": {"preset": "auto"}}, z + v)

    assert found.preset == ["level", "constant_velocity"][order - 1]
    assert_shape(found.shapes[1], 2, 6)
    assert found.shapes[1].excess_kurtosis == pytest.approx(6, rel=0.35)


@pytest.mark.parametrize("problem", ["level", "tracker"])
@pytest.mark.parametrize(
    "fields", [{}, {"window": 6}, {"method": "weighted", "window": 4}, {"terms": ["offset"]}]
)
def test_S_is_recovered(problem, fields):
    spec, batch = bench.tied(problem, "Gaussian", 0)

    estimate = fit(spec | fields, batch["z"][:2000])

    assert_near(estimate, [1, 0.6, 1, 1])
    assert estimate.S.tolist() == [[estimate.parameters[1].value, 0]]
    assert estimate.parameters[1].std_error < 0.1


def test_S_gives_the_likeliest_values_of_the_differenced_record():
    """Differences remove the level, and their covariance can be written down."""
    spec, batch = bench.tied("level", "Gaussian", 1)
    z = batch["z"][:60]
    alpha = fit(spec | {"outliers": "keep"}, z).alpha
    walk, same = np.kron(np.tri(60, k=-1), [[1], [1]]), np.eye(120)
    effect = np.diff(np.hstack([walk, same[:, ::2], same[:, 1::2]]), axis=0)

    def deviance(q, s, r_1, r_2):
        joint = np.kron([[q, s, 0], [s, r_1, 0], [0, 0, r_2]], np.eye(60))
        covariance, y = effect @ joint @ effect.T, np.diff(z.ravel())
        return np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)

    slopes = [deviance(*(alpha + step)) - deviance(*(alpha - step)) for step in 1e-5 * np.eye(4)]
    assert_allclose(np.array(slopes) / 2e-5, 0, atol=1e-2)


def test_S_with_a_samples_own_E_and_sigma():
    spec, rng = bench.tied("level", "Gaussian", 0)[0], np.random.default_rng(2)
    (w, v, second, E), sigma = rng.normal(size=(4, 3000)), rng.uniform(0.3, 3, (3000, 2))
    noise = sigma * np.column_stack([0.6 * w + 0.8 * v, second])
    z = (E * np.append(0, w[:-1])).cumsum()[:, None] + noise

    assert_near(streamed(spec, z, E=E[:, None, None], sigma=sigma), [1, 0.6, 1, 1])


@pytest.mark.parametrize("seed", range(4))
def test_the_joint_matrix_stays_semidefinite_at_full_correlation(seed):
    w, second = np.random.default_rng(seed).normal(size=(2, 300))
    z = (w.cumsum() - w)[:, None] + np.column_stack([w, second])

    found = streamed(bench.tied("level", "Gaussian", 0)[0], z)

    joint = np.block([[found.Q, found.S], [found.S.T, found.R]])
    assert -1e-9 < np.linalg.eigvalsh(joint)[0] < 0.1


def test_analyze_says_when_S_cannot_be_told():
    spec = LEVEL | {"noise": [{"Q": [[1]]}, {"R": [[1]]}, {"name": "s", "S": [[1]]}]}

    assert "S (s) cannot be told from Q and R" in " ".join(analyze(spec).notes)
    assert np.isnan(fit(spec, level(500)).S).all()
    assert analyze(bench.tied("level", "Gaussian", 0)[0]).notes == ()


def test_S_of_a_continuous_model_is_that_of_the_discrete_one_over_its_period():
    (spec, batch), dt = bench.tied("level", "Gaussian", 0), 0.04
    kept = np.flatnonzero(np.cos(np.arange(1500) ** 2) > -0.7)
    z, t = batch["z"][kept], dt * kept
    specs = [
        spec | {"model": {**F, "H": [[1], [1]], "dt": dt}} for F in ({"F": [[1]]}, {"A": [[0]]})
    ]

    discrete, continuous = (fit(one, z, t=t) for one in specs)

    assert_allclose(continuous.alpha * [dt, np.sqrt(dt), 1, 1], discrete.alpha, rtol=1e-4)
    assert_allclose(continuous.S, discrete.S, rtol=1e-4)
    states = [run_filter(one, z, t=t).filtered for one in specs]
    assert_allclose(*states, atol=1e-3)
    ours, theirs = (
        json.loads(export(*pair, "filterpy").text)
        for pair in zip(specs, (discrete, continuous), strict=True)
    )
    for name in "FHQR":
        assert_allclose(ours[name], theirs[name], atol=1e-3)


@pytest.mark.parametrize("estimate", [fit, streamed])
def test_S_of_a_preset_is_recovered(estimate):
    spec, batch = bench.tied_preset(0)

    found = estimate(spec, **batch)

    assert_near(found, [1, 0.6, 1])
    assert_allclose(found.S, found.alpha[1] * np.array([[0.25**1.5 / 2], [0.25**0.5]]))


@pytest.mark.parametrize(
    ("model", "S", "cause"),
    [({"A": [[-1]], "H": [[1]]}, [[1]], "discrete"), (LEVEL["model"], [[1, 0]], "needs .1, 1.")],
)
def test_an_S_that_will_not_do_is_refused_at_once(model, S, cause):
    noise = [{"Q": [[1]]}, {"R": [[1]]}, {"S": S}]
    with pytest.raises(SpecError, match=cause):
        Estimator({"model": model, "noise": noise, "moments": True})


@pytest.mark.parametrize("case", bench.UNNOTICED)
def test_structure_that_the_spec_leaves_out_is_named(case):
    code, record = bench.UNNOTICED[case]

    assert sum(code in found for found in bench.warnings_on(record, 20)) >= 18


@pytest.mark.parametrize("case", bench.CLEAN)
def test_clean_records_get_no_warning(case):
    assert set().union(*bench.warnings_on(bench.CLEAN[case], 10)) <= {"at_boundary"}


def test_a_stream_of_correlated_series_is_told_to_use_full():
    spec, batch = bench.UNNOTICED["w correlates at 0.8, q = r"][1](np.random.default_rng(0))
    estimator = Estimator(spec)
    for rows in np.array_split(batch["z"], 7):
        estimator.update(rows)
        estimator = Estimator.from_bytes(estimator.to_bytes())

    estimate = estimator.estimate()

    assert estimate.warnings == streamed(spec, **batch).warnings
    assert estimate.suggestion["noise"]["Q"] == "full"
    better = fit(estimate.suggestion, **batch)
    assert better.Q[0, 1] == pytest.approx(0.8, abs=0.15)
    assert "correlated_channels" not in codes(better)


@pytest.mark.parametrize(
    ("model", "noise", "estimate"),
    [
        ({"F": np.eye(2), "H": [[1, 0], [1, 1]]}, {}, fit),
        ({"F": np.eye(2), "H": np.eye(2)}, {"R": "full"}, streamed),
    ],
)
def test_coupled_channels_that_fail_for_a_diagonal_Q_are_told_to_use_full(model, noise, estimate):
    rng = np.random.default_rng(0)
    w, v = (rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 8000) for rho in (0.8, 0.7))
    z = 0.1 * w.cumsum(axis=0) @ np.transpose(model["H"]) + v * bool(noise)
    z += rng.normal(size=z.shape) * 0.3

    found = estimate({"model": model, "noise": noise}, z)

    assert "model_mismatch" in codes(found)
    assert found.suggestion["noise"]["Q"] == "full"


def test_S_and_moments_take_a_block_of_one_sample():
    spec, batch = bench.tied("level", "Laplace", 0)

    found = [streamed(spec | {"moments": True}, batch["z"][:count]) for count in (960, 961)]

    assert found[0].shapes[2].skewness == pytest.approx(found[1].shapes[2].skewness, abs=0.01)


def test_an_S_that_an_unknown_input_hides_does_not_stop_the_filter():
    model = {"F": np.eye(2), "H": [[1, 0], [1, 1]], "G": [[1], [0]], "input": "unknown"}
    noise = [{"Q": np.eye(2)}, {"R": np.eye(2)}, {"S": [[1, 0], [0, 0]]}]
    w, v = np.random.default_rng(0).normal(size=(2, 500, 2))
    z, spec = w.cumsum(axis=0) @ np.transpose(model["H"]) + v, {"model": model, "noise": noise}

    assert np.isnan(fit(spec, z).S[0, 0])
    assert_allclose(
        run_filter(spec, z).filtered, run_filter(spec | {"noise": noise[:2]}, z).filtered, atol=0.01
    )


@pytest.mark.parametrize("block", blocks("docs/shapes.md", "python"), ids=["moments", "S"])
def test_the_manuals_examples_hold(block):
    exec(block, {})
