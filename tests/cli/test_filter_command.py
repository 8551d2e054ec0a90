"""`mdm filter`, and the pictures of both commands."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

from mdm_core import run_filter
from service.cli.output import plot
from tests.support.command import mdm, save

COUNT = 1500
LEVEL = ("--preset", "level")


@pytest.fixture
def probe(tmp_path):
    """A level with q = 0.01 and r = 1, a jump at row 700, a spike at 300 and a gap."""
    rng = np.random.default_rng(1)
    truth = np.cumsum(rng.normal(0, 0.1, COUNT)) + 25 * (np.arange(COUNT) >= 700)
    z = truth + rng.normal(size=COUNT) + 60 * (np.arange(COUNT) == 300)
    z[1000:1010] = np.nan
    return save(tmp_path / "probe.csv", "time_s,temp,true", range(COUNT), z, truth), z, truth


@pytest.fixture
def few_points(monkeypatch):
    """Each point of a plot's course is an estimate of its own."""
    monkeypatch.setattr(plot, "_POINTS", 4)
    monkeypatch.setattr(plot, "_POINTS_OF_AUTO", 2)


def scores_of(outcome, kind):
    assert outcome.status == 0, outcome.err
    return {(s["filter"], s["column"]): s for s in json.loads(outcome.out)["scores"][kind]}


def test_the_table_holds_the_librarys_states(probe, tmp_path):
    path, z, _ = probe

    outcome = mdm("filter", path, *LEVEL, "--columns", "temp", "--output", tmp_path / "out.csv")

    table = pd.read_csv(tmp_path / "out.csv")
    expected = run_filter({"model": {"preset": "level"}}, z, t=np.arange(COUNT))
    for field in ("filtered", "filtered_std", "smoothed", "smoothed_std"):
        assert_allclose(table[f"level_{field}"], getattr(expected, field)[:, 0], rtol=1e-6)
    assert table["time"].tolist() == list(range(COUNT))
    assert np.flatnonzero(table["temp_rejected"]).tolist() == [300]
    assert np.flatnonzero(table["temp_jump"]).tolist() == [700]
    assert "outliers 1, jumps 1" in outcome.out and "R to give a filter" in outcome.out


def test_present_and_new_values_are_scored_against_the_truth(probe):
    path, z, truth = probe
    command = ("filter", path, *LEVEL, "--truth", "true", "--current", "0.0001,4")

    scores, text = scores_of(mdm(*command, "--json"), "truth"), mdm(*command).out

    x, P, errors = z[0], 4.0, [z[0] - truth[0]]
    for reading, true in zip(z[1:], truth[1:], strict=True):
        P += 0.0001
        if not np.isnan(reading):
            x, P = x + P / (P + 4) * (reading - x), 4 * P / (P + 4)
        errors.append(x - true)
    error = {name: score["rms_error"] for (name, _), score in scores.items()}
    assert error["current"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert error["smoothed"] < error["filtered"] < error["new"] < error["current"]
    assert scores["current", "true"]["nees"] > 20
    assert 0.5 < scores["smoothed", "true"]["nees"] < 2
    assert text.count("plain filter, current Q and R") == 2


def test_groups_share_a_table_and_get_a_picture_each(tmp_path):
    names = ["датчик температуры в северном цехе, линия " + end for end in "АБ"]
    z = np.random.default_rng(2).normal(size=400) + np.repeat([0, 50], 200)
    path = save(tmp_path / "two.csv", "device,value", [f'"{n}"' for n in np.repeat(names, 200)], z)
    output = ("--output", "-", "--plot", tmp_path / "run.png")

    outcome = mdm("filter", path, *LEVEL, "--group-by", "device", *output)

    means = pd.read_csv(io.StringIO(outcome.out)).groupby("device")["level_smoothed"].mean()
    assert_allclose(means[names], [0, 50], atol=0.3)
    assert len(list(tmp_path.glob("run-*.png"))) == 2


def test_a_group_that_gives_no_result_keeps_its_rows(tmp_path):
    z = np.random.default_rng(6).normal(size=103)
    path = save(tmp_path / "two.csv", "device,value", ["a"] * 3 + ["b"] * 100, z)

    outcome = mdm("filter", path, *LEVEL, "--group-by", "device", "--output", "-")

    table = pd.read_csv(io.StringIO(outcome.out))
    assert table["level_smoothed"].isna().tolist() == (table["device"] == "a").tolist()
    assert len(table) == 103 and "too few" in outcome.err


def test_tracks_keep_their_rows_and_an_unknown_speed_is_infinite(tmp_path):
    rng, frames = np.random.default_rng(3), np.repeat(np.arange(8), 50)
    truth = np.tile(rng.normal(0, 100, 50), 8) + frames * np.tile(rng.normal(size=50), 8)
    z = truth + rng.normal(size=400)
    path = save(tmp_path / "cars.csv", "time_s,car,x,true", frames, list(range(50)) * 8, z, truth)
    options = ("--preset", "constant_velocity", "--track", "car", "--truth", "true")

    outcome = mdm("filter", path, *options, "--json", "--output", tmp_path / "out.csv")

    table = pd.read_csv(tmp_path / "out.csv")
    assert table["track"].tolist() == list(range(50)) * 8
    assert np.isinf(table["velocity_filtered_std"]).tolist() == (frames == 0).tolist()
    assert scores_of(outcome, "truth")["smoothed", "true"]["rms_error"] < 0.65


def test_fixes_come_back_in_degrees_and_are_scored_in_metres(tmp_path):
    rng, k = np.random.default_rng(4), np.arange(600)
    truth = np.c_[60 + 1e-3 * np.sin(k / 100), 10 + 2e-5 * k]
    z = truth + rng.normal(0, 3, (600, 2)) / [111_412, 55_800]
    z[200] = 0.5, 0.5
    path = save(tmp_path / "gps.csv", "time_s,lat,lon,a,b", k, *z.T, *truth.T)
    options = ("--preset", "constant_velocity", "--coordinates", "geodetic", "--truth", "a,b")

    outcome = mdm("filter", path, *options, "--json", "--output", tmp_path / "out.csv")

    errors = pd.read_csv(tmp_path / "out.csv")[["lat_signal", "lon_signal"]].to_numpy() - truth
    metres = np.sqrt(np.mean(errors**2, axis=0)) * [111_412, 55_800]
    assert metres.max() < 1
    assert_allclose(
        [scores_of(outcome, "truth")["smoothed", c]["rms_error"] for c in "ab"], metres, 0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--output", "probe.csv"], "would replace probe.csv"),
        (["--output", "absent/out.csv"], "no folder absent"),
        (["--output", "."], "is a folder"),
        (["--truth", "true,time_s", "--dt", 1], "one for each channel (temp)"),
    ],
)
def test_a_mistake_is_refused_and_nothing_is_lost(probe, monkeypatch, options, message):
    monkeypatch.chdir(probe[0].parent)
    before = probe[0].read_bytes()

    outcome = mdm("filter", "probe.csv", *LEVEL, *options)

    assert outcome.status != 0 and message in outcome.err
    assert probe[0].read_bytes() == before


def test_a_fits_plot_begins_with_the_signal_and_shows_the_residues(probe, tmp_path, few_points):
    mdm("fit", probe[0], *LEVEL, "--columns", "temp", "--moments", "--plot", tmp_path / "fit.svg")

    picture = (tmp_path / "fit.svg").read_text(encoding="utf-8")
    texts = ("readings", "outliers", "jumps", "Allan deviation", "residues")
    places = [picture.index(f"<!-- {text} -->") for text in texts]
    assert places == sorted(places)


def test_polar_readings_are_plotted_with_no_model_named(tmp_path, few_points):
    position = 200 + 500 * np.exp(1j * np.arange(200) / 150)
    noise = np.random.default_rng(5).normal(size=(2, 200))
    z = np.abs(position) + noise[0], np.angle(position) + 0.01 * noise[1]
    path = save(tmp_path / "radar.csv", "range,bearing", *z)

    outcome = mdm("fit", path, "--coordinates", "polar", "--json", "--plot", tmp_path / "fit.png")

    assert outcome.estimate["status"] == "ready"
    assert "no smoothed signal" not in outcome.err and "no estimates" not in outcome.err
    assert imread(tmp_path / "fit.png").std() > 0


@pytest.mark.parametrize("states", [["height"], ["height", "rate"]])
def test_states_can_be_named_with_no_model_named(probe, states):
    outcome = mdm("fit", probe[0], "--columns", "temp", "--states", ",".join(states), "--json")

    assert outcome.estimate["states"] == states
