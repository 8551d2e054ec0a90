"""A filterpy tracker that starts with Q and R wrong by 100 times, and learns them as it runs.

Start `mdm serve`, then run `python examples/adaptive_tracker.py`. Halfway through, the sensor
becomes five times noisier. The script prints position errors and draws adaptive_tracker.png.
"""

import argparse
import os
from dataclasses import dataclass

import numpy as np
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from matplotlib.figure import Figure

from mdm_client import Client, ClientError, FilterAdapter

DT = 0.1  # s
STEPS = 8000
CHANGE = STEPS // 2
INTENSITY = 1.0  # of the acceleration noise, m²/s³
VARIANCE = np.where(np.arange(STEPS) < CHANGE, 1.0, 25.0)  # of the sensor at each step, m²
SCORED = {"before the change": slice(CHANGE - 1000, CHANGE), "at the end": slice(-1000, None)}

STREAM = "example-adaptive-tracker"
SPEC = {
    "model": {"preset": "constant_velocity", "axes": 2, "dt": DT},
    "channels": ["x", "y"],
    "half_life": 500,  # samples: forgetting is what lets the estimate follow a change
}

F = np.kron(np.eye(2), [[1, DT], [0, 1]])  # the state is [x, vx, y, vy]
H = np.kron(np.eye(2), [[1.0, 0]])
Q = Q_continuous_white_noise(2, DT, INTENSITY, block_size=2)


@dataclass
class Run:
    """Squared position errors by filter, and what the adaptive one assumed, at each step."""

    errors: dict[str, np.ndarray]
    intensity: np.ndarray
    variance: np.ndarray

    def rms(self, name: str, steps: slice) -> float:
        return float(np.sqrt(self.errors[name][steps].mean()))


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the true positions and the measured ones, both (STEPS, 2)."""
    rng = np.random.default_rng(seed)
    state, positions = np.zeros(4), []
    for push in rng.multivariate_normal(np.zeros(4), Q, STEPS):
        state = F @ state + push
        positions.append(H @ state)
    noise = rng.normal(size=(STEPS, 2)) * np.sqrt(VARIANCE)[:, None]
    return np.array(positions), positions + noise


def new_filter(q_factor: float = 1.0, r_factor: float = 1.0) -> KalmanFilter:
    kf = KalmanFilter(dim_x=4, dim_z=2)
    kf.F, kf.H, kf.P = F, H, 10 * np.eye(4)
    kf.Q, kf.R = q_factor * Q, r_factor * VARIANCE[0] * np.eye(2)
    return kf


def track(client: Client, stream: str = STREAM, seed: int = 0) -> Run:
    """Run the adaptive filter beside three that do not learn, all on the same measurements."""
    if not client.create(stream, SPEC):
        client.reset(stream)
    # Wrong in opposite directions: the same factor on both would leave the gain right.
    adaptive = new_filter(0.01, 100)
    filters = {
        "never corrected": new_filter(0.01, 100),
        "tuned once": new_filter(),
        "given the truth": new_filter(),
        "adaptive": adaptive,
    }
    run = Run({name: np.empty(STEPS) for name in filters}, np.empty(STEPS), np.empty(STEPS))
    with FilterAdapter(adaptive, client, stream, dt=DT) as adapter:
        for step, (position, z) in enumerate(zip(*simulate(seed), strict=True)):
            adapter.observe(z)  # the one line that a live filter needs; it never waits
            filters["given the truth"].R = VARIANCE[step] * np.eye(2)
            for name, kf in filters.items():
                kf.predict()
                kf.update(z)
                run.errors[name][step] = np.sum((H @ kf.x.ravel() - position) ** 2)
            run.intensity[step], run.variance[step] = adaptive.Q[1, 1] / DT, adaptive.R[0, 0]
            if step % 40 == 39:
                adapter.sync()  # a replay outruns the clock, so let the service catch up
    return run


def plot(run: Run, path: str) -> None:
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    error, q, r = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    time, span = np.arange(STEPS) * DT, 300
    truth, learned = {"color": "black", "ls": "--", "lw": 1, "zorder": 3}, {"color": "C0", "lw": 2}
    styles = [{"color": "C3"}, {"color": "C1"}, truth, learned]
    for (name, squares), style in zip(run.errors.items(), styles, strict=True):
        total = np.convolve(squares, np.ones(span))[:STEPS]
        error.plot(
            time, np.sqrt(total / np.arange(1, STEPS + 1).clip(max=span)), label=name, **style
        )
    error.set(
        ylabel=f"position error (m)\nRMS over {span * DT:.0f} s", yscale="log", ylim=(0.4, 25)
    )
    error.yaxis.set_major_formatter("{x:g}")
    error.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    q.plot(time, run.intensity, **learned)
    q.plot(time, np.full(STEPS, INTENSITY), **truth)
    q.set(ylabel="q of x (m²/s³)", yscale="log", ylim=(0.005, 20))
    r.plot(time, run.variance, **learned)
    r.plot(time, VARIANCE, **truth)
    r.set(ylabel="R of x (m²)", yscale="log", xlabel="time (s)")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:8000", help="the service's address")
    parser.add_argument("--plot", default="adaptive_tracker.png", help="where to draw the result")
    args = parser.parse_args()
    try:
        with Client(args.url, token=os.environ.get("MDM_TOKEN")) as client:
            run = track(client)
    except ClientError as error:
        raise SystemExit(str(error)) from None
    print(f"{'RMS position error (m)':<24}" + "".join(f"{when:>20}" for when in SCORED))
    for name in run.errors:
        print(f"{name:<24}" + "".join(f"{run.rms(name, steps):20.3f}" for steps in SCORED.values()))
    plot(run, args.plot)


if __name__ == "__main__":
    main()
