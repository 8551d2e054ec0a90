"""The recordings behind the guides to an IMU and a clock."""

import numpy as np
from scipy.signal import lfilter

GYRO = {"density": 2e-4, "walk": 4e-6, "wander": 1.5e-4}
ACCELEROMETER = {"density": 2e-3, "walk": 6e-5, "wander": 1e-3}
CLOCK = {"jitter": 5e-11, "white_fm": 1e-22, "random_walk_fm": 1e-29}


def save_imu(path, seconds, rate=10):
    """An IMU at rest. Its biases wander over 20 s, on top of a random walk."""
    rng, count, decay = np.random.default_rng(31), seconds * rate, np.exp(-1 / (20 * rate))
    columns = [np.arange(count) / rate]
    for sensor, rest in zip([GYRO] * 3 + [ACCELEROMETER] * 3, [0] * 5 + [9.81], strict=True):
        white, steps, pushes = rng.normal(size=(3, count))
        wander = sensor["wander"] * lfilter([np.sqrt(1 - decay**2)], [1, -decay], pushes)
        walk = sensor["walk"] * np.cumsum(steps) / np.sqrt(rate)
        columns.append(rest + sensor["density"] * np.sqrt(rate) * white + wander + walk)
    header = "time_s,gx,gy,gz,ax,ay,az"
    np.savetxt(path, np.column_stack(columns), "%.8g", ",", header=header, comments="")


def save_clock(path, seconds):
    """The phase of an oscillator against a better one, in seconds, read once a second."""
    jitter, white, steps = np.random.default_rng(32).normal(size=(3, seconds))
    frequency = np.sqrt(CLOCK["white_fm"]) * white
    frequency += np.sqrt(CLOCK["random_walk_fm"]) * np.cumsum(steps)
    phase = np.cumsum(frequency) + CLOCK["jitter"] * jitter
    np.savetxt(path, phase, "%.9e", header="phase", comments="")
