"""A wheeled robot with noisy odometry and position fixes. Nothing measures its heading."""

from math import cos, sin

import numpy as np

DT = 0.1  # s
START = np.zeros(3)  # x and y in m, and the heading in rad
Q = np.diag([0.09, 0.04])  # of the odometry's speed and turn rate
R = np.diag([0.01, 0.0225])  # of a fix's x and y
TRUTH = np.concatenate([Q.diagonal(), R.diagonal()])
# Factors on Q and R. They are opposite, since one factor on both would leave the gain right.
GUESSES = [(100, 0.01), (0.01, 100)]


def move(x, u):
    step = u[0] * DT
    return np.array([x[0] + step * cos(x[2]), x[1] + step * sin(x[2]), x[2] + u[1] * DT])


def sense(x):
    return x[:2]


JACOBIANS = {
    "F": lambda x, u: [[1, 0, -u[0] * DT * sin(x[2])], [0, 1, u[0] * DT * cos(x[2])], [0, 0, 1]],
    "E": lambda x, u: [[DT * cos(x[2]), 0], [DT * sin(x[2]), 0], [0, DT]],
    "H": lambda x: np.eye(2, 3),
}


def drive(seed, samples, truth=TRUTH):
    """Return the true states, the odometry and the fixes."""
    rng, time = np.random.default_rng(seed), np.arange(samples) * DT
    commands = np.column_stack([2 + 0.5 * np.sin(0.2 * time), 0.1 + 0.3 * np.sin(0.3 * time)])
    path = [START]
    for command in commands:
        path.append(move(path[-1], command))
    states, noise = np.array(path[1:]), rng.normal(size=(samples, 4)) * np.sqrt(truth)
    return states, commands + noise[:, :2], states[:, :2] + noise[:, 2:]
