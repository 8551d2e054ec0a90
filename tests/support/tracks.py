"""Simulated tracks of constant-velocity targets, and a plain filter to run over them."""

import numpy as np
from scipy.signal import lfilter

PERIOD = 0.1
SPEC = {"model": {"preset": "constant_velocity"}}
TRUTH = np.array([4.0, 0.01])


def motion_noise(q, dt=PERIOD):
    return q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def simulate_tracks(
    count, length, *, missed=0.0, differ=0.0, scaled=False, begin_within=200, r=TRUTH[1], seed=0
):
    """Return a batch's fields, frame by frame.

    Args:
        length: in frames, or the least and the most.
        differ: the deviation of the logarithm of each track's factors on q and r, whose mean is 1.
    """
    rng = np.random.default_rng(seed)
    lengths = rng.integers(np.min(length), np.max(length) + 1, (count, 1))
    age = np.arange(lengths.max())
    factors = np.exp(differ * rng.normal(size=(2, count, 1)) - differ**2 / 2)
    scale = np.ones((count, len(age)))
    if scaled:
        scale = np.exp(rng.normal(4, 0.7, (count, 1)) + rng.normal(0, 0.02, (count, 1)) * age)
    kicks = rng.normal(size=(*scale.shape, 2)) @ np.linalg.cholesky(motion_noise(TRUTH[0])).T
    kicks *= (scale * np.sqrt(factors[0]))[:, :, None]
    speed = rng.normal(0, 10, (count, 1)) + kicks[:, :, 1].cumsum(axis=1) - kicks[:, :, 1]
    z = rng.uniform(0, 100, (count, 1)) + (PERIOD * speed + kicks[:, :, 0]).cumsum(axis=1)
    z += scale * np.sqrt(r * factors[1]) * rng.normal(size=z.shape)
    frame = rng.integers(0, begin_within, (count, 1)) + age
    seen = np.nonzero((age < lengths) & (rng.random(z.shape) >= missed))
    order = np.argsort(frame[seen], kind="stable")
    record = {"z": z[seen], "t": PERIOD * frame[seen], "track": seen[0]}
    record |= {"scale": scale[seen]} if scaled else {}
    return {name: column[order] for name, column in record.items()}


def rows(record, which):
    return {name: column[which] for name, column in record.items()}


def frames(record):
    edges = np.flatnonzero(np.diff(record["t"])) + 1
    return [rows(record, which) for which in np.split(np.arange(len(record["t"])), edges)]


def filter_tracks(z, frame, track, Q, r, *, period=1.0, scale=None, start=(1.0, 1e6)):
    """Return one axis's filtered and predicted positions, with a step for every frame.

    Args:
        start: the variances of a new track's position and velocity, as multiples of r.
    """
    _, first, which = np.unique(track, return_index=True, return_inverse=True)
    age, F = frame - frame[first][which], np.array([[1, period], [0, 1]])
    square = np.ones(len(z)) if scale is None else scale**2
    x, size = np.c_[z[first], np.zeros(len(first))], square[first]
    P = size[:, None, None] * r * np.diag(start)
    filtered, predicted = z.copy(), np.full(len(z), np.nan)
    for step in range(1, age.max() + 1):
        k = np.flatnonzero(age == step)
        own = which[k]
        x, P = x @ F.T, F @ P @ F.T + size[:, None, None] * Q
        size[own], predicted[k] = square[k], x[own, 0]
        gain = P[own, :, 0] / (P[own, 0, 0] + r * square[k])[:, None]
        x[own] += gain * (z[k] - x[own, 0])[:, None]
        P[own] -= gain[:, :, None] * P[own, :1, :]
        filtered[k] = x[own, 0]
    return filtered, predicted


def save_boxes(path, count=150, seed=0):
    """Write pedestrians' boxes as MOTChallenge text. Return its rows and the true x, y and height.

    Their acceleration is smooth, so no white model is right. The detector misses one box in ten.
    """
    rng, table = np.random.default_rng(seed), []
    for label in range(1, count + 1):
        length, height = rng.integers(10, 90), np.exp(rng.uniform(np.log(40), np.log(400)))
        push = lfilter([1], [1, -0.8], rng.normal(size=(length, 3)), axis=0) * [6e-4, 3e-4, 1e-4]
        speed = rng.normal(size=3) * [0.03, 0.01, 0.002] + push.cumsum(axis=0)
        true = [rng.uniform(0, 1920), rng.uniform(0, 1080), height] + height * speed.cumsum(axis=0)
        x, y, h = (true + 0.02 * true[:, 2:] * rng.normal(size=true.shape)).T
        frame, width = rng.integers(1, 500) + np.arange(length), 0.4 * h
        own = np.column_stack([frame, 0 * x + label, x - width / 2, y - h / 2, width, h, true])
        table.append(own[rng.random(length) > 0.1])
    table = np.vstack(table)
    table = table[np.argsort(table[:, 0], kind="stable")]
    np.savetxt(path, table[:, :6], fmt="%d,%d,%.2f,%.2f,%.2f,%.2f,0.9,-1,-1,-1")
    return table[:, :6], table[:, 6:]
