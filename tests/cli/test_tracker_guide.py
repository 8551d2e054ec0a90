"""The guide to a multi-object tracker runs as written, and its table is what comes of it."""

import json
import re
import shlex

import numpy as np
import pytest

from tests.support.command import mdm
from tests.support.tracks import TRUTH, filter_tracks, save_boxes, simulate_tracks
from tests.test_manual import ROOT, blocks

GUIDE = "docs/guides/tracks.md"


def true_error(boxes, truth, position, velocity, detector, start):
    """Of the trackers' filter with these weights, in per cent of the height."""
    frame, label, left, top, width, height = boxes.T
    Q, start = np.diag([position**2, velocity**2]), np.square(start) / detector**2
    filtered = [
        filter_tracks(z, frame.astype(int), label, Q, detector**2, scale=height, start=start)[0]
        for z in (left + width / 2, top + height / 2, height)
    ]
    return 100 * np.sqrt(np.mean(((np.transpose(filtered) - truth) / truth[:, 2:]) ** 2))


def test_tune_a_multi_object_tracker(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    boxes, truth = save_boxes("tracks.txt")
    cars = simulate_tracks(300, 20)
    table = np.c_[cars["t"], cars["track"], cars["z"], -cars["z"]]
    np.savetxt("cars.csv", table, "%.10g", ",", header="time,id,x,y", comments="")

    exec(*blocks(GUIDE, "python"), {})
    outcomes = [
        mdm(*shlex.split(line)[1:], "--json") for line in "".join(blocks(GUIDE, "sh")).splitlines()
    ]

    assert [outcome.status for outcome in outcomes] == [0, 0, 0]
    *tuned, preset = (json.loads(outcome.out) for outcome in outcomes)
    weights = {"stock": [1 / 20, 1 / 160, 1 / 20]}
    for name, report in zip(("two", "three"), tuned, strict=True):
        Q, R = (report["estimate"]["filter"][key] for key in "QR")
        weights[name] = np.sqrt([Q[0][0], Q[3][3], R[0][0]])
    for name, own in weights.items():
        row = re.search(rf"\| {name} \|(.*)\|", (ROOT / GUIDE).read_text("utf-8"))[1]
        *shown, error = map(float, row.split("|"))
        assert own == pytest.approx(shown, rel=0.2)
        start = (2 * own[0], 10 * own[1]) if name == "stock" else (own[2], 0.02)
        assert true_error(boxes, truth, *own, start) == pytest.approx(error, abs=0.02)
    assert preset["parameters"][0]["value"] == pytest.approx(TRUTH[0], rel=0.15)
