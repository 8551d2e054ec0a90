"""Kalman filters for one axis of nearly constant velocity, two of which adapt Q and R themselves.

Each returns its position after every reading. A state x is (position, velocity), and a covariance
is its upper triangle. The adaptive ones start from q = r = 1.
"""

import numpy as np
from numba import njit

DT = 0.1  # s
UNIT_Q = np.array([DT**3 / 3, DT**2 / 2, DT])
_ITERATIONS = 5


@njit
def kalman(z, q, r):
    """The plain filter, told q and r for every step."""
    x, P, positions = *_start(z), np.empty(len(z))
    for k in range(len(z)):
        x, P = _predict(x, P, q[k] * UNIT_Q)
        x, P = _correct(x, P, z[k], r[k])
        positions[k] = x[0]
    return positions


@njit
def sage_husa(z, q_rate, r_rate, unbiased):
    """Fading means of what each step says of Q and R. A rate is 1 − the forgetting factor.

    The unbiased form subtracts the filter's own covariances, and skips a step that would leave Q
    or R indefinite. The other form, common in practice, has positive terms only.
    """
    x, P, positions = *_start(z), np.empty(len(z))
    Q, r = UNIT_Q.copy(), 1.0
    for k in range(len(z)):
        prior, prior_P = _predict(x, P, Q)
        x, P = _correct(prior, prior_P, z[k], r)
        seen_Q = _outer(x - prior)
        seen_r = (z[k] - x[0]) ** 2 + P[0]
        if unbiased:
            seen_Q += P - (prior_P - Q)
            seen_r = (z[k] - prior[0]) ** 2 - prior_P[0]
        new_Q, new_r = Q + q_rate * (seen_Q - Q), r + r_rate * (seen_r - r)
        if new_Q[0] > 0 and new_Q[0] * new_Q[2] >= new_Q[1] ** 2:
            Q = new_Q
        if new_r > 0:
            r = new_r
        positions[k] = x[0]
    return positions


@njit
def variational_bayes(z, confidence, r_rate):
    """Inverse-Wishart beliefs in the predicted covariance and in R, iterated with the state.

    Args:
        confidence: how many readings the nominal predicted covariance is worth. When it is very
            large, only R adapts.
        r_rate: the share of the belief in R that is forgotten at each step.
    """
    x, P, positions = *_start(z), np.empty(len(z))
    count = squares = 1 / max(r_rate, 1e-9)  # R is their ratio
    for k in range(len(z)):
        prior, nominal = _predict(x, P, UNIT_Q)
        count, remembered = (1 - r_rate) * count + 1, (1 - r_rate) * squares
        x, P = prior, nominal
        for _ in range(_ITERATIONS):
            prior_P = (confidence * nominal + P + _outer(x - prior)) / (confidence + 1)
            squares = remembered + (z[k] - x[0]) ** 2 + P[0]
            x, P = _correct(prior, prior_P, z[k], squares / count)
        positions[k] = x[0]
    return positions


@njit
def _start(z):
    return np.array([z[0], 0.0]), np.array([10.0, 0.0, 10.0])


@njit
def _predict(x, P, Q):
    moved = np.array([P[0] + DT * (2 * P[1] + DT * P[2]), P[1] + DT * P[2], P[2]])
    return np.array([x[0] + DT * x[1], x[1]]), moved + Q


@njit
def _correct(x, P, z, r):
    spread = P[0] + r
    return x + P[:2] * ((z - x[0]) / spread), P - _outer(P) / spread


@njit
def _outer(v):
    """The upper triangle of v vᵀ, for the first two entries of v."""
    return np.array([v[0] * v[0], v[0] * v[1], v[1] * v[1]])
