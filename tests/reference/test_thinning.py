"""Thinning, on linear models and in fit_nonlinear, judged by the filter against the truth."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from benchmarks.accuracy import recorded, truth
from mdm_core import (
    Batch,
    BatchError,
    Estimator,
    Lineariser,
    SpecError,
    fit,
    fit_batches,
    fit_nonlinear,
)
from mdm_core._nonlinear import ekf, rounds

ODOMETER = {"model": truth.MODELS["odometer"][0]}


@pytest.fixture(scope="module")
def lasting():
    states, z, u = truth.simulate("odometer", 0, 6000, lasting=10)
    return states, z, u, fit(ODOMETER, z, u=u)


def test_errors_that_last_give_a_better_and_honest_filter(lasting):
    *record, found = lasting
    plain = fit(ODOMETER | {"thinning": 1}, record[1], u=record[2])

    error, nees = truth.plain_error(ODOMETER, found.filter, *record)

    plain_error, plain_nees = truth.plain_error(ODOMETER, plain.filter, *record)
    assert error < 0.6 * plain_error
    assert 0.5 < nees < 2 < plain_nees / 10
    assert f"{found.pinned['thinning']} readings in a row" in found.findings[0]
    assert plain.pinned is None
    assert all(
        p.interval[0] < x < p.interval[1] for p, x in zip(found.parameters, [0.1, 1], strict=True)
    )


def test_batches_and_a_fading_memory_are_thinned_too(lasting):
    states, z, u, found = lasting

    batched, _ = fit_batches(
        ODOMETER, lambda: [Batch(z[:999], u=u[:999]), Batch(z[999:], u=u[999:])]
    )
    fading = fit(ODOMETER | {"half_life": 1500}, z, u=u)

    assert_allclose(batched.alpha, found.alpha, rtol=1e-3)
    assert 0.4 < truth.plain_error(ODOMETER, fading.filter, states, z, u)[1] < 2.5


def test_nothing_is_thinned_for_a_right_model_a_signal_or_a_bare_tracker(lasting):
    _, z, u, _ = lasting
    right = [
        (name, *truth.simulate(name, seed, 600)[1:]) for name in truth.MODELS for seed in (0, 1)
    ]

    assert not any(fit({"model": truth.MODELS[n][0]}, z, u=u).pinned for n, z, u in right)
    assert not fit(ODOMETER | {"wander": "signal"}, z, u=u).pinned
    assert not fit({"model": {"F": [[1]], "H": [[1]]}}, z).pinned


def test_a_stream_thins_each_source_apart_however_it_is_batched(lasting):
    _, z, u, _ = lasting
    source = np.random.default_rng(0).choice(["a", "b", "c"], len(z))
    kept = np.full(len(z), np.nan)
    for name in "abc":
        kept[np.flatnonzero(source == name)[::8]] = z[source == name][::8]
    stream, plain = Estimator(ODOMETER | {"thinning": 8}), Estimator(ODOMETER)

    for rows in np.split(np.arange(len(z)), [1, 13, 2001]):
        stream.update(z[rows], u=u[rows], source=source[rows])
        stream = Estimator.from_bytes(stream.to_bytes())

    plain.update(kept, u=u)
    assert_allclose(stream.estimate().alpha, plain.estimate().alpha, rtol=1e-9)
    assert_allclose(stream.estimate().filter["R"], 8 * plain.estimate().R, rtol=1e-9)


def test_the_users_values_are_kept_where_no_fit_predicts_as_well():
    """The record is too short for thinning to reach across these errors."""
    _, z, u = truth.simulate("odometer", 0, 400, lasting=10)
    z = z + 3 * np.sin(np.arange(400) / 20)

    found = fit(ODOMETER | {"current": {"Q": [[1e-3]], "R": [[500.0]]}}, z, u=u)

    assert_allclose(found.filter["R"] / found.filter["Q"], 5e5)
    assert found.comparison["error_ratio"] == 1
    assert any("Your own Q and R" in finding for finding in found.findings)


@pytest.mark.parametrize(("hum", "periods"), [(0.0, []), (2.0, [23.0])])
def test_the_response_to_a_periodic_input_is_no_cycle_of_the_sensor(hum, periods):
    _, z, u = truth.simulate("odometer", 0, 2000, lasting=10)
    turns = 2 * np.pi * np.arange(2000)
    push = 5 * np.sin(turns / 60)
    z = z + 0.1 * push.cumsum() + hum * np.sin(turns / 23)

    found = fit(ODOMETER | {"thinning": 1}, z, u=u + push)

    assert "model_mismatch" in {notice.code for notice in found.warnings}
    assert_allclose((found.suggestion or {}).get("periods", []), periods, rtol=0.01)


def line(count=300, lasting=0.0, seed=0):
    """A cart with a speedometer, which sees its distance to one of three posts at each step."""
    rng, posts = np.random.default_rng(seed), np.array([-5.0, 20, 50])
    speed, seen = np.sin(np.arange(count) / 20), rng.integers(3, size=count)
    pole = np.exp(-1 / lasting) if lasting else 0.0
    errors = lfilter([(1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=(3, count)))
    z = posts[seen] - speed.cumsum() + 0.5 * errors[seen, np.arange(count)]
    given = {"f": lambda x, u: x + u[0], "h": lambda x, row: row[0] - x, "z": z, "x0": 0}
    given |= {"u": speed + 0.1 * rng.normal(size=count), "noise_on": "input", "Q": 1, "R": 1}
    return given | {"context": posts[seen], "source": seen}


def test_context_gives_all_sources_one_R_as_fit_does():
    given = line()

    found = fit_nonlinear(**given)

    spec = {"model": {"F": [[1]], "G": [[1]], "H": [[1]]}}
    assert_allclose(found.alpha, fit(spec, given["context"] - given["z"], u=given["u"]).alpha, 1e-3)
    assert (found.pinned, found.warnings) == (None, ())


def test_sightings_whose_errors_last_are_thinned_and_what_is_pinned_can_be_given_back():
    given = line(1500, lasting=30)

    found = fit_nonlinear(**given)
    again = fit_nonlinear(**line(400, lasting=30), thinning=4)

    assert found.pinned.keys() == {"thinning"}
    assert_allclose(found.filter["R"], found.pinned["thinning"] * found.R)
    assert_allclose(found.alpha, [0.01, 0.25], rtol=0.6)
    assert_allclose(again.filter["R"], 4 * again.R)


def test_an_input_that_is_only_the_steps_length_is_not_trusted():
    rng = np.random.default_rng(0)
    dt = rng.uniform(0.5, 1.5, 600)
    z = 20 * np.sin(dt.cumsum() / 10) + 0.1 * rng.normal(size=600)

    found = fit_nonlinear(
        lambda x, u: [x[0] + u[0] * x[1], x[1]], lambda x: x[0], z, u=dt, x0=[0, 2], Q=1, R=1
    )

    assert "model_mismatch" in {notice.code for notice in found.warnings}
    assert found.pinned is None


def test_a_linearisers_corrections_are_not_trusted_unless_the_spec_says_so():
    z = np.sin(np.arange(400) / 6) + 0.05 * np.random.default_rng(0).normal(size=400)
    lineariser, x, one = Lineariser(1, 1, 1), np.zeros(1), np.eye(1)
    for reading in z:
        lineariser.predict(one, one)
        lineariser.measure([0], reading - x, one)
        lineariser.correct(shift := (reading - x) / 2)
        x = x + shift
    samples = lineariser.take()
    batch = {name: [sample[name] for sample in samples] for name in samples[0]}

    found = fit(lineariser.spec(), **batch)

    assert_allclose(found.alpha, fit({"model": {"F": [[1]], "H": [[1]]}}, z).alpha, rtol=1e-3)
    assert fit(lineariser.spec() | {"wander": "sensor"}, **batch).pinned["thinning"] > 1


def test_the_specs_fields_are_taken():
    given = line()
    noise = [{"name": "q", "Q": [[1]], "known": 0.01}, {"name": "r", "R": [[1]]}]
    biased = given | {"u": np.roll(given["u"], -1) + 0.3, "input_acts": "after"}

    found = fit_nonlinear(
        **biased, noise=noise, terms=["input_bias"], outliers="keep", half_life=1e4
    )

    assert found.filter["Q"] == [[0.01]]
    assert_allclose([found.R.item(), found.means[0].value], [0.25, 0.3], rtol=0.15)
    assert found.means[0].name == "input_bias"


def test_correlated_noise_is_estimated_and_the_filter_still_comes_from_thinning():
    _, z, u = truth.simulate("odometer", 0, 1200, lasting=5)
    given = {"u": u, "noise_on": "input", "x0": 0, "Q": 1, "R": 1}

    found = fit_nonlinear(lambda x, u: x + 0.1 * u, lambda x: x, z, terms=["correlated"], **given)

    values = {parameter.name: parameter.value for parameter in found.parameters}
    assert_allclose([values["correlated"], found.pinned["correlation_time"]], [1, 5], rtol=0.35)
    assert 5 < found.filter["R"].item() < 40  # the errors' long-run variance is 10


def test_functions_written_for_a_bare_number_still_work():
    given, posts = line(100), [-5.0, 20, 50]
    bare = {"f": lambda x, u: [x[0], u] @ np.ones(2), "h": lambda x, i: posts[i] - x}

    found = fit_nonlinear(**given | bare | {"context": given["source"]})

    assert_allclose(found.alpha, fit_nonlinear(**given).alpha, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        (
            {"h": lambda x, row: math.sqrt(row[0]), "context": 6.0 - np.arange(300)[:, None]},
            BatchError,
            "h: failed at row 7 with ValueError",
        ),
        ({"f": lambda x, u: x + u[1]}, BatchError, "f: failed at row 0 with IndexError"),
        ({"context": [1, 2]}, BatchError, "context: has 2 rows for 300"),
        ({"source": [0.5] * 300}, BatchError, "source: 0.5 is not a label"),
        ({"lateness": 1}, SpecError, "lateness: fit_nonlinear has no such argument"),
        ({"current": 3}, SpecError, "current: give"),
        ({"current": {"Q": [1, 1], "R": 1}}, SpecError, "current.Q: has shape"),
        ({"thinning": 0}, SpecError, "thinning"),
        ({"terms": ["flicker"]}, SpecError, "flicker"),
        ({"input_acts": "later"}, SpecError, "input_acts"),
    ],
)
def test_a_mistake_is_named(change, error, text):
    with pytest.raises(error, match=text):
        fit_nonlinear(**line() | change)


def test_rounds_that_do_not_settle_are_not_ready_and_long_ones_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(rounds, "_MAX_ROUNDS", 1)
    monkeypatch.setattr(ekf, "_QUIET", 0)

    assert fit_nonlinear(**line(), progress=False).status != "ready"
    assert not capsys.readouterr().err
    fit_nonlinear(**line())
    assert "fit_nonlinear, round 1" in capsys.readouterr().err


@pytest.mark.skipif(not recorded.FOLDER.exists(), reason="the recordings are not on this machine")
def test_a_real_robot_beats_its_hand_values_and_is_honest():
    robot = recorded.load("mrclam_6_4")

    error, nees = robot.score(**fit_nonlinear(**robot.given).filter)

    assert error < 0.7 * robot.score(robot.given["Q"], robot.given["R"])[0]
    assert 0.5 < nees < 2.5
