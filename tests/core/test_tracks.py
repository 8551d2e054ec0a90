"""Many tracks that share one Q and R, in whole records and in streams."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import minimize

from mdm_core import Batch, BatchError, Estimator, SpecError, fit, fit_batches
from mdm_core._delivery.roster import KNOWN_TRACKS, LIVE_TRACKS
from tests.support.records import LEVEL, assert_near, codes, level, streamed, values
from tests.support.tracks import (
    PERIOD,
    SPEC,
    TRUTH,
    filter_tracks,
    frames,
    motion_noise,
    rows,
    simulate_tracks,
)

MIXED = simulate_tracks(150, (3, 30), missed=0.15, begin_within=60)
PLANE = {"model": {"preset": "constant_velocity", "axes": 2}}
COUNT = len(MIXED["z"])


def restricted_likelihood(record):
    """Maximise the density of what no straight line through a track explains, by dense algebra."""
    terms = []
    for label in np.unique(record["track"]):
        own = rows(record, record["track"] == label)
        t, scale = own["t"], own.get("scale", np.ones(len(own["t"])))
        motion = np.zeros((len(t), len(t)))
        for k in range(1, len(t)):
            reach = np.c_[np.ones(len(t)), t - t[k]] * (t >= t[k])[:, None]
            motion += scale[k] ** 2 * reach @ motion_noise(1, t[k] - t[k - 1]) @ reach.T
        if (A := null_space(np.c_[np.ones(len(t)), t - t[0]].T).T).size:
            terms.append((A @ own["z"], A @ motion @ A.T, A * scale**2 @ A.T))

    def deviance(x):
        each = [(e, np.exp(x[0]) * Q + np.exp(x[1]) * R) for e, Q, R in terms]
        return sum(np.linalg.slogdet(S)[1] + e @ np.linalg.solve(S, e) for e, S in each)

    return np.exp(minimize(deviance, np.log(TRUTH), method="Nelder-Mead", tol=1e-4).x)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_fit_is_restricted_maximum_likelihood_over_all_tracks(scaled):
    record = simulate_tracks(60, (1, 20), missed=0.2, scaled=scaled, seed=1)

    estimate = fit(SPEC, **record)

    assert_allclose(values(estimate), restricted_likelihood(record), rtol=1e-3)
    assert (estimate.samples, estimate.dt) == (len(record["z"]), PERIOD)


def test_the_order_of_rows_and_the_kind_of_label_do_not_matter():
    expected = values(fit(SPEC, **MIXED))
    shuffled = rows(MIXED, np.random.default_rng(0).permutation(COUNT))
    named = MIXED | {"track": [f"car {label}" for label in MIXED["track"]]}
    twice = rows(MIXED, np.r_[:COUNT, 100:200])

    for record in (shuffled, named, twice):
        assert_allclose(values(fit(SPEC, **record)), expected, rtol=1e-4)
    in_frames, counters = fit_batches(SPEC, lambda: [Batch(**one) for one in frames(MIXED)] * 2)
    assert_allclose(values(in_frames), expected, rtol=1e-4)
    assert (counters.samples, counters.duplicates) == (COUNT, COUNT)


def test_a_list_of_records_is_a_track_for_each():
    each = [rows(MIXED, MIXED["track"] == label) for label in range(150)]
    z, t = [one["z"] for one in each], [one["t"] - one["t"][:1] for one in each]
    tables = [pd.DataFrame({"x": a}, pd.to_timedelta(b, "s")) for a, b in zip(z, t, strict=True)]
    expected, estimator = values(fit(SPEC, **MIXED)), Estimator(SPEC)
    estimator.update(z[:75], t=t[:75])
    estimator.update(z[75:], t=t[75:])

    assert_allclose(values(fit(SPEC, z, t=t)), expected, rtol=1e-4)
    assert_allclose(values(fit(SPEC, tables)), expected, rtol=1e-4)
    assert_near(estimator.estimate(), expected, errors=0.3)
    assert estimator.update(z[75:], t=t[75:]).accepted == 0


@pytest.mark.parametrize("estimate", [fit, streamed])
def test_a_track_one_sample_longer_than_the_state_contributes(estimate):
    known_r = SPEC | {"noise": [{"Q": [[1]]}, {"R": [[1]], "known": 1e-4}]}
    record = simulate_tracks(2000, 3, begin_within=2000)

    # A second difference has the variance 2 q dt³ / 3 + 6 r.
    total = TRUTH[0] + 9 * (TRUTH[1] - 1e-4) / PERIOD**3
    assert estimate(known_r, **record).parameters[0].value == pytest.approx(total, rel=0.1)


def test_a_stream_gives_the_same_for_any_batching_and_across_restarts():
    whole, state = Estimator(SPEC), Estimator(SPEC).to_bytes()
    whole.update(**MIXED)

    for frame in frames(MIXED):
        estimator = Estimator.from_bytes(state)
        receipt = estimator.update(**frame | {"t": frame["t"][0]})
        assert estimator.estimate().samples == receipt.samples
        state = estimator.to_bytes()

    assert_allclose(values(estimator.estimate()), values(whole.estimate()), rtol=1e-9)
    assert_near(whole.estimate(), values(fit(SPEC, **MIXED)), errors=0.3)


@pytest.mark.parametrize("keys", [("t",), ("seq",), ("t", "seq")])
def test_a_resend_counts_once_however_it_is_cut(keys):
    record = simulate_tracks(300, (3, 30), begin_within=400)
    count, rng, estimator = len(record["z"]), np.random.default_rng(1), Estimator(LEVEL)

    def send(start, stop):
        batch = rows(record, slice(start, stop)) | {"seq": start}
        return estimator.update(**{name: batch[name] for name in ("z", "track", *keys)})

    for stop in range(100, count + 100, 100):
        send(max(stop - 100 - rng.integers(50), 0), stop)
        start = rng.integers(min(stop, count))
        assert send(start, min(start + rng.integers(1, 500), stop)).accepted == 0

    once = streamed(LEVEL, record["z"], track=record["track"])
    assert (estimator.samples, estimator.counters().late) == (count, 0)
    assert_allclose(values(estimator.estimate()), values(once), rtol=1e-9)


def test_frames_that_overtake_each_other_are_put_in_order():
    sent, estimator = frames(MIXED), Estimator(SPEC)
    for k in range(0, len(sent), 2):
        for frame in sent[k : k + 2][::-1]:
            estimator.update(**frame)

    assert estimator.samples == COUNT
    assert_near(estimator.estimate(), values(fit(SPEC, **MIXED)), errors=0.3)


@pytest.mark.parametrize("channels", [[1, 1], [np.nan, 1]])
def test_a_frame_that_comes_after_its_pieces_were_used_counts_once(channels):
    record, estimator = simulate_tracks(5, 400, begin_within=1), Estimator(PLANE)
    sent = [frame | {"z": np.outer(frame["z"], [1, 1])} for frame in frames(record)]
    late = sent[100] | {"z": sent[100]["z"] * channels}
    sent[100]["z"][:, ~np.isnan(channels)] = np.nan
    for frame in sent:
        if not np.isnan(frame["z"]).all():
            estimator.update(**frame)

    assert [estimator.update(**late).accepted for _ in range(2)] == [5, 0]
    assert [estimator.update(**sent[k]).duplicates for k in (99, 101, 300)] == [5, 5, 5]
    assert_near(estimator.estimate(), TRUTH.repeat(2))


@pytest.mark.parametrize("numbered", [False, True])
def test_frames_that_are_long_delayed_and_resent_count_once(numbered):
    record, rng = simulate_tracks(200, (3, 60), missed=0.1), np.random.default_rng(5)
    sent, estimator, seq = frames(record), Estimator(SPEC), 0
    for frame in sent if numbered else ():
        frame["seq"], seq = seq, seq + len(frame["z"])
    which = np.r_[: len(sent), rng.integers(5, len(sent), 50)]
    delay = rng.uniform(0, 60, len(which)) * (rng.random(len(which)) < 0.2) * (which > 4)

    for k in which[np.argsort(which + delay)]:
        estimator.update(**sent[k])

    assert estimator.samples == len(record["z"])
    assert_near(estimator.estimate(), TRUTH)


@pytest.mark.parametrize("estimate", [fit, streamed])
@pytest.mark.parametrize("distance", [3, 30])
def test_labels_that_pass_to_other_objects_stay_out_of_the_values(estimate, distance):
    record, rng = simulate_tracks(300, 30, begin_within=1), np.random.default_rng(6)
    switched = record["t"] > rng.uniform(0, 6, 300)[record["track"]]  # in half of the tracks
    record["z"] += switched * distance * rng.choice([-1, 1], 300)[record["track"]]

    result = estimate(SPEC, **record)

    assert_near(result, TRUTH)
    assert any("passed to another object" in one.message for one in result.warnings)


def test_the_comparison_goes_by_the_age_of_tracks_and_not_of_pieces():
    record = simulate_tracks(LIVE_TRACKS + 500, 40, begin_within=1)
    spec = SPEC | {"current": {"Q": motion_noise(0.004), "R": [[0.01]]}}

    ratios = [how(spec, **record).comparison["error_ratio"] for how in (fit, streamed)]

    assert ratios[1] == pytest.approx(ratios[0], rel=0.05)


@pytest.mark.parametrize("estimate", [fit, streamed])
def test_a_second_video_may_give_out_the_same_labels(estimate):
    videos = [simulate_tracks(40, 60, begin_within=3, seed=seed) for seed in range(2)]

    result = estimate(SPEC, **{name: np.r_[videos[0][name], videos[1][name]] for name in videos[0]})

    assert result.samples >= 4800 - 40
    assert_near(result, TRUTH)


@pytest.mark.parametrize("estimate", [fit, streamed])
def test_detections_without_identities_are_rejected_aloud(estimate):
    result = estimate(SPEC, **MIXED | {"track": -1})

    (dropped,) = [one for one in result.warnings if one.code == "samples_dropped"]
    assert "label of its own" in dropped.message


def test_memory_is_bounded_and_a_long_batch_is_known_again():
    estimator, sizes = Estimator(SPEC), []
    for k in range(4):
        record = simulate_tracks(KNOWN_TRACKS + 500, 5, begin_within=500, seed=k)
        record |= {"track": record["track"] + 10_000 * k, "t": record["t"] + 60 * k}
        estimator.update(**record)
        assert estimator.update(**record).accepted == 0
        sizes.append(len(estimator.to_bytes()))

    assert max(sizes) < min(1.1 * sizes[0], 300_000)
    assert_near(estimator.estimate(), TRUTH)


@pytest.mark.parametrize("live", [LIVE_TRACKS, 6 * LIVE_TRACKS])
def test_tracks_past_the_limit_are_taken_and_bias_nothing(live):
    record, estimator = simulate_tracks(live, 15, begin_within=1), Estimator(SPEC)

    accepted = sum(estimator.update(**frame).accepted for frame in frames(record))
    estimate = estimator.estimate()

    assert accepted == estimate.samples == 15 * live
    assert len(estimator.to_bytes()) < 300 * LIVE_TRACKS
    assert_near(estimate, TRUTH)
    assert estimate.parameters[0].std_error < 0.06 * TRUTH[0]
    assert ("which is the limit" in " ".join(estimate.findings)) == (live > LIVE_TRACKS)


def test_channels_that_come_apart_are_all_used_when_room_is_short():
    record, estimator = simulate_tracks(LIVE_TRACKS, 12, begin_within=1), Estimator(PLANE)

    for frame in frames(record):
        for only in ([1, np.nan], [np.nan, 1]):
            batch = frame | {"z": np.outer(frame["z"], only)}
            assert estimator.update(**batch).accepted == LIVE_TRACKS
            assert estimator.update(**rows(batch, slice(50))).duplicates == 50

    assert_near(estimator.estimate(), TRUTH.repeat(2))


def test_a_lost_frame_without_stamps_is_not_taken_for_one_step():
    walks, estimator = level(20_000, q=1, r=0.1).reshape(20, -1).T, Estimator(LEVEL)
    sent = [Batch(walks[k], track=np.arange(20), seq=20 * k) for k in range(1000) if k % 10 < 6]
    for batch in sent:
        estimator.apply(batch)

    assert_near(estimator.estimate(), [1, 0.1])
    assert_near(fit_batches(LEVEL, lambda: sent)[0], [1, 0.1])


@pytest.mark.parametrize("estimate", [fit, streamed])
@pytest.mark.parametrize("more", [{}, {"window": 6}, {"lateness": 3}], ids=str)
def test_scale_needs_no_tracks_and_no_size_where_there_is_no_reading(estimate, more):
    rng, scale = np.random.default_rng(2), np.exp(2 * np.sin(np.arange(3000) / 200))
    z = (0.3 * scale * rng.normal(size=3000)).cumsum() + scale * rng.normal(size=3000)
    z[::7] = scale[::7] = np.nan

    result = estimate(LEVEL | more, z, t=np.arange(3000), scale=scale)

    assert_near(result, [0.09, 1])
    assert not codes(result)


def test_correlated_noise_starts_afresh_in_each_track_and_a_drift_is_shared():
    rng, scale = np.random.default_rng(3), np.exp(np.random.default_rng(4).normal(size=(1500, 1)))
    pole, correlated = np.exp(-1 / 3), rng.normal(size=(1500, 12))
    for k in range(1, 12):
        correlated[:, k] = pole * correlated[:, k - 1] + np.sqrt(1 - pole**2) * correlated[:, k]
    z = scale * (2 * correlated + rng.normal(size=(1500, 12))) + 0.5 * np.arange(12)
    noise = [{"Q": [[1]], "known": 0}, {"R": [[1]]}]
    spec = LEVEL | {"noise": noise, "correlation_time": 3, "terms": ["drift"]}

    estimate = fit(spec, list(z), scale=scale[:, 0])

    assert_near(estimate, [0, 1, 4])
    assert estimate.means[0].value == pytest.approx(0.5, abs=3 * estimate.means[0].std_error)


def test_a_fit_chooses_the_preset_for_tracks_and_a_stream_says_that_it_cannot():
    spec, record = {"model": {"preset": "auto"}}, simulate_tracks(500, 5)

    whole, stream = fit(spec, **record), streamed(spec, **record)

    assert whole.preset == "constant_velocity"
    assert_near(streamed(whole.pinned, **record), TRUTH)
    assert (stream.filter, codes(stream)) == (None, {"terms_unavailable"})
    with pytest.raises(SpecError, match="flicker cannot be estimated with tracks"):
        fit(SPEC | {"terms": ["flicker"]}, **record)


@pytest.mark.parametrize("estimate", [fit, streamed])
def test_a_wrong_model_is_named_without_taking_tracks_for_a_cycle(estimate):
    result = estimate({"model": {"preset": "level"}}, **simulate_tracks(400, 10))

    (mismatch,) = [one for one in result.warnings if one.code == "model_mismatch"]
    assert '"auto"' in mismatch.message and "cycle" not in mismatch.message


@pytest.mark.parametrize(
    ("options", "words"),
    [({"length": 50, "differ": 0.7}, "tracks differ"), ({"length": 2}, "No track is long enough")],
)
def test_the_findings_say_what_is_amiss_with_the_tracks(options, words):
    assert words in " ".join(fit(SPEC, **simulate_tracks(200, **options)).findings)
    assert "track" not in " ".join(fit(SPEC, **MIXED).findings)


@pytest.mark.parametrize(("length", "scaled"), [(5, False), ((3, 30), True), (300, False)])
def test_the_comparison_is_what_filters_that_start_with_each_track_would_do(length, scaled):
    shape = {"count": int(15_000 / np.mean(length)), "length": length, "scaled": scaled}
    record, truth = simulate_tracks(**shape), simulate_tracks(**shape, r=0)["z"]
    current = {"Q": motion_noise(0.04), "R": [[0.01]]}
    model = {"F": [[1, PERIOD], [0, 1]], "H": [[1, 0]], "dt": PERIOD}
    spec = {"model": model, "noise": [{"Q": motion_noise(1)}, {"R": [[1]]}], "current": current}
    frame, scale = np.rint(record["t"] / PERIOD).astype(int), record.get("scale", 1 + 0 * truth)

    def error(noise):
        filtered, _ = filter_tracks(
            record["z"],
            frame,
            record["track"],
            noise["Q"],
            noise["R"][0][0],
            period=PERIOD,
            scale=scale,
        )
        return np.sqrt(np.mean(((filtered - truth) / scale) ** 2))

    for estimate in (fit(spec, **record), streamed(spec, **record)):
        real = error(current) / error(estimate.filter)
        assert estimate.comparison["error_ratio"] == pytest.approx(real, rel=0.08)


def test_a_window_longer_than_every_track_is_named():
    (warning,) = fit(SPEC | {"window": 9}, **simulate_tracks(50, 8)).warnings

    assert "No track is as long as the window of 9" in warning.message


def test_whole_pixels_are_not_taken_for_a_stuck_sensor():
    record = simulate_tracks(300, 20)
    pixels = np.rint(100 * record["track"] + np.random.default_rng(0).normal(size=6000))

    estimate = fit({"model": {"preset": "static"}}, pixels, track=record["track"])

    assert "stuck_values" not in codes(estimate)
    assert_near(estimate, [1 + 1 / 12])


def test_a_source_is_carried_to_the_wire():
    assert Batch([1, 2], source=pd.Series(["a", "b"])).to_dict()["source"] == ["a", "b"]


@pytest.mark.parametrize(
    ("batch", "words"),
    [
        ({"z": [1, 2], "t": [9, 10]}, "Send track always or never"),
        ({"z": [1, 2], "track": 1}, "send t always or never"),
        ({"z": [1, 2], "t": [9, 9], "track": [1]}, "track: has 1 labels for 2 samples"),
        ({"z": [1, 2], "t": [9, 9], "track": [1, None]}, "track: None is not a label"),
        ({"z": [1, 2], "t": [9, 9], "track": [1, 2], "scale": [1, 0]}, "scale[1]: is 0"),
        ({"z": [1, 2], "t": [9, 9], "track": [1, 2], "scale": [1, 2, 3]}, "scale: does not match"),
        ({"z": [np.ones(5)] * 2, "t": np.arange(10)}, "t: z is a list of 2 records"),
        ({"z": [np.ones(5)] * 2, "t": [np.arange(5), [1]]}, "This is in record 1"),
        ({"z": pd.DataFrame({"x": [1], "id": [4]}), "track": "id"}, "Give it as z['id']"),
        ({"z": list(np.ones((9, 2)))}, "the model has 1 channels"),
    ],
)
def test_a_bad_batch_is_refused_and_changes_nothing(batch, words):
    estimator = Estimator(SPEC)
    estimator.update(**MIXED)
    before = estimator.to_bytes()

    with pytest.raises(BatchError, match=re.escape(words)):
        estimator.update(**batch)

    assert estimator.update([]).samples == COUNT
    assert estimator.to_bytes() == before
