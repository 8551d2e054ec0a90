"""Simulate a tank's level sensor, smooth its readings, and draw both.

`python examples/smooth_a_tank.py` writes examples/tank.csv and docs/images/smoothing.png anew.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mdm_core import run_filter

ROOT = Path(__file__).parents[1]
COUNT = 1200


def simulate() -> tuple[np.ndarray, np.ndarray]:
    """Return the true level and the readings, in cm, one a second."""
    rng = np.random.default_rng(2)
    level = 80 + np.cumsum(rng.normal(0, 0.2, COUNT))
    level[700:] += 15  # a delivery
    readings = level + rng.normal(0, 2, COUNT)
    readings[[180, 450, 980]] += [19, 17, -21]  # stray echoes
    return level, readings.round(2)


def main() -> None:
    level, readings = simulate()
    rows = "".join(f"{second},{reading}\n" for second, reading in enumerate(readings))
    remark = "# Simulated: white noise of 2, a walk of 0.2 a second, three spikes and a jump.\n"
    (ROOT / "examples" / "tank.csv").write_text(f"{remark}seconds,cm\n{rows}", encoding="utf-8")

    run = run_filter({"model": {"preset": "auto"}}, readings)
    smoothed, reach = run.smoothed[:, 0], 1.96 * run.smoothed_std[:, 0]
    seconds, rejected = np.arange(COUNT), run.rejected[:, 0]

    figure = Figure(figsize=(9, 2.4), layout="constrained")
    before, after = figure.subplots(1, 2, sharey=True)
    before.plot(readings, color="0.45", linewidth=0.6)
    after.plot(level, color="black", linewidth=0.5, label="true level")
    after.plot(smoothed, linewidth=1.2, label="smoothed, with its 95% band")
    after.fill_between(seconds, smoothed - reach, smoothed + reach, alpha=0.3, linewidth=0)
    after.plot(seconds[rejected], readings[rejected], "x", color="C3", label="left out")
    after.legend(fontsize="small", frameon=False, loc="upper right")
    after.set_ylim(62, 112)
    for axes, title, values in ((before, "Readings", readings), (after, "mdm filter", smoothed)):
        error = np.sqrt(np.mean((values - level) ** 2))
        axes.set(title=f"{title}: RMS error {error:.2f} cm", xlabel="seconds")
        axes.spines[["top", "right"]].set_visible(False)
    before.set_ylabel("cm")
    figure.savefig(ROOT / "docs" / "images" / "smoothing.png", dpi=90)


if __name__ == "__main__":
    main()
