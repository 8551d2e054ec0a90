"""The commands of the guides to an IMU and a clock run as written, and find the simulated noise."""

import json
import re
import shlex
from pathlib import Path

import pytest
import yaml

from service.cli.output import plot
from tests.support.command import mdm
from tests.support.simulated_sensors import ACCELEROMETER, CLOCK, GYRO, save_clock, save_imu

GUIDES = Path(__file__).parents[2] / "docs" / "guides"


@pytest.fixture(autouse=True)
def _in_a_folder_with_small_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plot, "_MOST_PANELS", 1)
    monkeypatch.setattr(plot, "_POINTS_OF_AUTO", 2)


def follow(guide):
    """Return what each command printed, by the file that it goes to."""
    text, printed = (GUIDES / guide).read_text(encoding="utf-8"), {}
    for line in "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines():
        command, _, target = line.partition(" > ")
        outcome = mdm(*shlex.split(command)[1:])
        assert outcome.status == 0, outcome.err
        assert "model_mismatch" not in outcome.out + outcome.err
        printed[target] = outcome.out
    return printed


def test_calibrate_an_imu():
    save_imu("imu.csv", seconds=4 * 3600, rate=2)

    printed = follow("imu.md")

    exported = yaml.safe_load(printed["imu.yaml"])
    for name, truth in (("gyroscope", GYRO), ("accelerometer", ACCELEROMETER)):
        assert exported[f"{name}_noise_density"] == pytest.approx(truth["density"], rel=0.05)
        assert exported[f"{name}_random_walk"] == pytest.approx(truth["walk"], rel=0.5)
    assert "(correlated noise)" in " ".join(printed[""].split())
    assert Path("imu.png").exists()


def test_characterise_a_clock():
    save_clock("phase.txt", seconds=30_000)

    printed = follow("clock.md")

    (phase,) = json.loads(printed["allan.json"])["channels"]
    assert phase["h0"] == pytest.approx(2 * CLOCK["white_fm"], rel=0.2, abs=0)
    R = json.loads(printed["filter.json"])["R"]
    assert R[0][0] == pytest.approx(CLOCK["jitter"] ** 2, rel=0.05, abs=0)
    assert Path("clock.png").exists()
