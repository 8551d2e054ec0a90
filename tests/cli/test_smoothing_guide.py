"""The guide to smoothing runs as written, and its advice holds on the simulated tank."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core import run_filter
from tests.support.command import mdm

ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs" / "guides" / "smooth.md").read_text(encoding="utf-8")
LEVEL, READINGS = runpy.run_path(str(ROOT / "examples" / "smooth_a_tank.py"))["simulate"]()


def block(language):
    return re.search(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL)[1]


def test_the_command_prints_what_the_guide_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = block("sh").replace("examples/", f"{shlex.quote(str(ROOT))}/examples/")

    outcome = mdm(*shlex.split(command)[1:])

    assert block("text") in outcome.out
    for number in re.search(r"Q = ([\d.]+), R = ([\d.]+)", block("cpp")).groups():
        assert number in block("text")
    assert_allclose(
        np.loadtxt(ROOT / "examples/tank.csv", delimiter=",", skiprows=2)[:, 1], READINGS
    )
    smoothed = np.genfromtxt("smooth.csv", delimiter=",", names=True)["level_smoothed"]
    assert np.std(smoothed - LEVEL) < np.std(READINGS - LEVEL) / 4


@pytest.mark.parametrize("Q", [0.001, 0.04, 1.0])
def test_a_filter_that_scales_its_last_step_is_as_good_with_the_guides_q(Q):
    rng, R = np.random.default_rng(1), 4.0
    truth = np.cumsum(rng.normal(0, Q**0.5, 20_000))
    z = truth + rng.normal(0, R**0.5, 20_000)
    x, variance, errors = z[0], R, []

    for reading, true in zip(z, truth, strict=True):
        step = variance / (variance + R) * (reading - x)
        x, variance = x + step, variance * R / (variance + R) + 1.25 * Q**0.5 * abs(step)
        errors.append(x - true)

    best = run_filter({"model": {"preset": "level"}}, z, Q=Q, R=R).filtered[:, 0] - truth
    assert np.std(errors) < 1.1 * np.std(best)
