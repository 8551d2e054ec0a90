"""Each decision is made in one place, and each name means one thing."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import mdm_core
from mdm_core import fit
from mdm_core._terms.cycles import rough_period
from service.readers.table.sensors import _imus

NEW_PRESET = """
import sys
from mdm_core._inputs import catalogue as table
table.PRESETS["drifter"] = table.PRESETS["constant_velocity"]._replace(behaviour="")
for name in [name for name in sys.modules if name.startswith("mdm_core")]:
    if sys.modules[name] is not table:
        del sys.modules[name]
from service.cli import main
main()
"""


def test_no_two_classes_of_the_core_share_a_name():
    trees = [ast.parse(path.read_text()) for path in Path(mdm_core.__file__).parent.rglob("*.py")]
    classes = [node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]

    counts = Counter(node.name.lstrip("_") for node in classes)

    assert [name for name, count in counts.items() if count > 1] == []


def test_a_preset_needs_only_its_entry_in_the_table(tmp_path):
    rng = np.random.default_rng(0)
    z = 0.1 * rng.normal(size=(2000, 2)).cumsum(0).cumsum(0) + rng.normal(size=(2000, 2))
    np.savetxt(path := tmp_path / "track.csv", z, delimiter=",")

    def exported(preset):
        command = [sys.executable, "-c", NEW_PRESET, "fit", path, "--preset", preset, "--dt", "1"]
        return subprocess.check_output([*command, "--export", "stonesoup"], text=True)

    assert exported("drifter") == exported("constant_velocity")


@pytest.mark.parametrize("prefix", ["", "field.", "imu.", "acc_board.", "rate."])
@pytest.mark.parametrize(
    ("gyro", "accelerometer"),
    [
        ("g{}", "a{}"),
        ("w_{} (rad/s)", "acc_{} (m/s2)"),
        ("gyr{}", "accel{}"),
        ("gyro_rad[{i}]", "accelerometer_m_s2[{i}]"),
        ("angular_velocity.{}", "linear_acceleration.{}"),
    ],
)
def test_the_core_finds_the_gyro_that_a_reader_has_picked(prefix, gyro, accelerometer):
    patterns = accelerometer, gyro
    names = [prefix + one.format(axis, i=i) for one in patterns for i, axis in enumerate("xyz")]
    z = 1e-3 * np.random.default_rng(0).normal(size=(100, 6))  # no gravity to go by

    (sensor,) = _imus(names)
    estimate = fit({"model": {"preset": "imu", "dt": 0.01}, "channels": names}, z)

    assert estimate.sensor["gyro"] == sensor.channels[:3] == [3, 4, 5]


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("period", [23.0, 97.3, 700.0])
def test_one_rule_finds_a_cycle_in_block_variances_of_any_order(order, period):
    noise = np.random.default_rng(1).normal(size=2**15)
    m = 2 ** np.arange(12)

    def found(z):
        sums = np.append(0.0, z.cumsum())
        means = [(sums[k:] - sums[:-k]) / k for k in m]
        for _ in range(order):
            means = [own[k:] - own[:-k] for own, k in zip(means, m, strict=True)]
        return rough_period(
            1.0 * m, np.array([np.mean(own**2) for own in means]), len(z) / m, order
        )

    cycle = 2 * np.sin(2 * np.pi * np.arange(len(noise)) / period)
    assert found(noise + cycle) == pytest.approx(period, rel=0.1)
    assert found(noise) is None
