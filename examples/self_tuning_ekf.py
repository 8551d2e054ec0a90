"""A robot's EKF that starts with Q and R wrong by 100 times, and learns them as it drives.

Start `mdm serve`, then run `python examples/self_tuning_ekf.py`. The robot has noisy odometry, and
two sensors that take turns: position fixes, and the range and bearing of a beacon. The script
prints position errors and draws self_tuning_ekf.png.
"""

import argparse
import os
import uuid
from dataclasses import dataclass

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from matplotlib.figure import Figure

from mdm_client import Client, ClientError, FilterAdapter

DT = 0.1  # s
STEPS = 3000
BEACON = np.array([0.0, 45.0])

# The true variances: of the odometry's speed and turn rate, then of each sensor's readings.
Q = np.diag([0.09, 0.04])
R = {"fix": np.diag([0.09, 0.16]), "beacon": np.diag([0.01, 0.0025])}
NAMES = ["speed", "turn rate", "fix x", "fix y", "range", "bearing"]


def move(x, u):
    """The state is x, y and heading. The input is speed and turn rate."""
    return x + DT * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


class Robot(ExtendedKalmanFilter):
    def __init__(self):
        super().__init__(dim_x=3, dim_z=2)
        self.x, self.P = np.zeros(3), 0.1 * np.eye(3)

    def predict_x(self, u):
        self.F = np.eye(3)
        self.F[:2, 2] = u[0] * DT * np.array([-np.sin(self.x[2]), np.cos(self.x[2])])
        self.x = move(self.x, u)


def beacon(x):
    dx, dy = BEACON - x[:2]
    return np.array([np.hypot(dx, dy), np.arctan2(dy, dx) - x[2]])


def beacon_jacobian(x):
    dx, dy = BEACON - x[:2]
    distance = np.hypot(dx, dy)
    return np.array(
        [[-dx / distance, -dy / distance, 0], [dy / distance**2, -dx / distance**2, -1]]
    )


def beacon_residual(z, expected):
    distance, angle = z - expected
    return np.array([distance, (angle + np.pi) % (2 * np.pi) - np.pi])


# The arguments of filterpy's update, for each sensor.
SENSORS = {
    "fix": {"HJacobian": lambda x: np.eye(2, 3), "Hx": lambda x: x[:2]},
    "beacon": {"HJacobian": beacon_jacobian, "Hx": beacon, "residual": beacon_residual},
}


def drive(seed):
    """Yield the true position, the odometry, the sensor whose turn it is, and its readings."""
    rng, x = np.random.default_rng(seed), np.zeros(3)
    for step in range(STEPS):
        command = np.array([2.0, 0.15 + 0.2 * np.sin(0.05 * step)])
        x, sensor = move(x, command), "fix" if step % 2 else "beacon"
        odometry = rng.normal(command, np.sqrt(Q.diagonal()))
        z = rng.normal(SENSORS[sensor]["Hx"](x), np.sqrt(R[sensor].diagonal()))
        yield x[:2], odometry, sensor, z


@dataclass
class Run:
    errors: dict[str, np.ndarray]  # squared position errors, by filter
    variances: np.ndarray  # (STEPS, 6), the adapter's over the true ones

    def rms(self, name):
        return float(np.sqrt(self.errors[name][STEPS // 2 :].mean()))


def track(client, q_factor=0.01, r_factor=100.0, seed=0):
    """Run the self-tuning filter beside two that do not learn, all on the same readings."""
    guess = {"Q": q_factor * Q, "R": {name: r_factor * own for name, own in R.items()}}
    errors, variances, ekf = [], [], Robot()
    stream = f"example-robot-{uuid.uuid4().hex[:8]}"  # an old one would start the filter tuned
    with FilterAdapter(
        ekf, client, stream, noise_on="input", spec={"expire_after": 3600}, **guess
    ) as adapter:
        for step, (position, odometry, sensor, z) in enumerate(drive(seed)):
            adapter.predict(odometry)  # in place of ekf.predict
            adapter.update(z, sensor=sensor, **SENSORS[sensor])  # in place of ekf.update
            if step % 50 == 49:
                adapter.sync()  # a replay outruns the clock, so let the service catch up
            errors.append(np.sum((ekf.x[:2] - position) ** 2))
            variances.append(diagonals(adapter.Q, adapter.R))
    by_filter = {
        "never corrected": track_fixed(seed, **guess),
        "given the truth": track_fixed(seed, Q, R),
        "self-tuning": np.array(errors),
    }
    return Run(by_filter, np.array(variances) / diagonals(Q, R))


def track_fixed(seed, Q, R):
    errors, ekf = [], Robot()
    for position, odometry, sensor, z in drive(seed):
        E = DT * np.array([[np.cos(ekf.x[2]), 0], [np.sin(ekf.x[2]), 0], [0, 1]])
        ekf.Q = E @ Q @ E.T
        ekf.predict(odometry)
        ekf.update(z, R=R[sensor], **SENSORS[sensor])
        errors.append(np.sum((ekf.x[:2] - position) ** 2))
    return np.array(errors)


def diagonals(Q, R):
    return np.concatenate([matrix.diagonal() for matrix in (Q, *R.values())])


def plot(run, path):
    figure = Figure(figsize=(8, 6), layout="constrained")
    error, ratio = figure.subplots(2, sharex=True)
    time, span = np.arange(STEPS) * DT, 100
    truth = {"color": "black", "ls": "--", "lw": 1, "zorder": 3}
    styles = [{"color": "C3"}, truth, {"color": "C0", "lw": 2}]
    for (name, squares), style in zip(run.errors.items(), styles, strict=True):
        mean = np.convolve(squares, np.ones(span))[:STEPS] / np.arange(1, STEPS + 1).clip(max=span)
        error.plot(time, np.sqrt(mean), label=name, **style)
    error.set(ylabel=f"position error (m)\nRMS over {span * DT:.0f} s", yscale="log")
    ratio.plot(time, run.variances, label=NAMES)
    ratio.axhline(1, **truth)
    ratio.set(ylabel="the filter's variances,\nover the true ones", yscale="log", xlabel="time (s)")
    for axes in figure.axes:
        axes.legend(ncols=6, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:8000", help="the service's address")
    parser.add_argument("--plot", default="self_tuning_ekf.png", help="where to draw the result")
    args = parser.parse_args()
    try:
        # The service may have to compile before its first fit.
        with Client(args.url, token=os.environ.get("MDM_TOKEN"), timeout=120) as client:
            run = track(client)
    except ClientError as error:
        raise SystemExit(str(error)) from None
    print("RMS position error in the second half (m)")
    for name in run.errors:
        print(f"  {name:<18}{run.rms(name):.3f}")
    plot(run, args.plot)


if __name__ == "__main__":
    main()
