"""Bélanger's correlation method, for a scalar model x ← F x + u + w and z = H x + v.

A Kalman filter runs with guessed q and r. Whatever its gains, the expected product of two of its
innovations is linear in the true q and r, so least squares on the products gives them.
"""

import numpy as np

_TRANSIENT = 10  # samples left out, by which the filter has forgotten its start


def belanger(z, F, H, u, guess, lags, weighted):
    """Return q and r, (records, 2), of records z, (records, N), that share F, H and u, each (N,).

    Args:
        lags: the most samples between the two innovations of a product.
        weighted: divide each product by the deviation that it has if the guess is right.
    """
    count, unit_q, unit_r = len(F), *np.eye(2)
    innovations, spread = np.empty(z.shape), np.empty(count)
    expected = np.zeros((lags + 1, count, 2))  # by lag and sample, for a unit of q and of r
    x, P = np.zeros(len(z)), np.ones(2)
    memory = np.zeros((lags, 2))  # the covariance of the state's error with past innovations
    for k in range(count):
        x, P, memory = F[k] * x + u[k], F[k] ** 2 * P + unit_q, F[k] * memory
        innovations[:, k] = z[:, k] - H[k] * x
        expected[:, k] = [H[k] ** 2 * P + unit_r, *(H[k] * memory)]
        spread[k] = expected[0, k] @ guess
        gain = H[k] * (P @ guess) / spread[k]
        kept = 1 - gain * H[k]
        memory = np.array([kept * H[k] * P - gain * unit_r, *(kept * memory[:-1])])
        x, P = x + gain * innovations[:, k], kept**2 * P + gain**2 * unit_r

    gram, moments = np.zeros((2, 2)), np.zeros((len(z), 2))
    now = np.arange(_TRANSIENT + lags, count)
    for lag, rows in enumerate(expected[:, now]):
        variance = spread[now] * spread[now - lag] * (1 if lag else 2)
        scaled = rows / variance[:, None] if weighted else rows
        gram += rows.T @ scaled
        moments += (innovations[:, now] * innovations[:, now - lag]) @ scaled
    return np.linalg.solve(gram, moments.T).T
