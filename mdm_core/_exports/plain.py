"""The estimate's `filter`, which has the declared states alone, and when an export is that one."""

import numpy as np

from mdm_core._arrays import Floats, symmetric
from mdm_core._exports.source import Source
from mdm_core._inputs.catalogue import PRESETS, TERMS
from mdm_core._inputs.terms import named_means
from mdm_core._steps.discretise import move_over

# Those whose axes are chains of integrators, driven at the end.
CHAINS = [name for name, preset in PRESETS.items() if not preset.clock and name != "auto"]


def further_states(source: Source) -> list[str]:
    """Name what the exported filter needs states for. With none, it is the plain filter."""
    spec = source.spec
    unasked = spec.terms is None and spec.correlation_time is None and not spec.periods
    # A signal can wander as any term does, but it cannot set two sensors apart or bias an input.
    biased = any(not TERMS[term].automatic for term in named_means(spec))
    follows = spec.wander == "signal" or (spec.model.preset == "auto" and unasked)
    if follows and not biased and not source.model.has_S:
        return []
    return [*source.colours(), *source.model.noise_free, *(["S"] if source.model.has_S else [])]


def plain_noise(source: Source) -> tuple[Floats, Floats]:
    """Return a preset's plain filter as its states' intensity, and R."""
    model, estimate, (W, R) = source.model, source.estimate, source.lifted_noise()
    n = len(model.states)
    A, white = model.F[:n, :n], model.E[:n] @ W @ model.E[:n].T
    if estimate.filter is None or not estimate.dt:
        return white, R
    Q, R = estimate.filter["Q"], estimate.filter["R"]
    if is_like(move_over(A, estimate.dt, white[None]).Q[0], Q):
        return white, R
    # Q is linear in the intensity, by the same map for every pair of axes. Time is counted in
    # intervals here, which keeps that map well conditioned.
    order = PRESETS[source.preset].order
    units = np.tile(estimate.dt ** np.arange(order), n // order)
    pairs = symmetric(np.eye(order**2).reshape(-1, order, order))
    images = move_over(A[:order, :order], 1.0, pairs).Q.reshape(order**2, -1)
    blocks = (Q * np.outer(units, units)).reshape(n // order, order, -1, order).swapaxes(1, 2)
    solved = (blocks.reshape(-1, order**2) @ np.linalg.pinv(images)).reshape(blocks.shape)
    solved = solved.swapaxes(1, 2).reshape(n, n)
    # The preset drives some states, and jumps add to the others, each by itself.
    driven, variances = model.E[:n].any(axis=1), solved.diagonal()
    jumps = np.where(~driven & (variances > 1e-9 * Q.diagonal() * units**2), variances, 0.0)
    intensity = solved * np.outer(driven, driven) + np.diag(jumps)
    return intensity / np.outer(units, units) / estimate.dt, R


def axis_densities(source: Source) -> list[float] | None:
    """For models that drive each axis's last state alone. None if Q couples the axes.

    Jumps in the other states must then become a wider band. Noise on the k-th state gives a filter
    the bandwidth (intensity / (r dt))^(1/2k). For two states, the sum below keeps the position's
    gain.
    """
    (intensity, R), order = plain_noise(source), PRESETS[source.preset].order
    if not is_like(np.diag(intensity.diagonal()), intensity):
        return None
    # Across the beam, a radar's noise in metres depends on the range. Take it as alike.
    variances = np.full(len(R), R[0, 0]) if source.model.coordinates == "polar" else R.diagonal()
    axes, densities = intensity.diagonal().reshape(-1, order), []
    for own, white in zip(axes, variances * source.period, strict=True):
        density = own[-1]
        if own[:-1].any() and white:
            squares = (own / white) ** (1 / np.arange(1, order + 1))
            density = white * (squares[-1] + squares[:-1].sum() / 2) ** order
        densities.append(float(density))
    return densities


def is_like(one: Floats, other: Floats) -> bool:
    """Whether two covariances differ by round-off alone, whatever the units of their states."""
    spread = np.sqrt(np.abs(other.diagonal()))
    return bool((np.abs(one - other) <= 1e-9 * np.outer(spread, spread)).all())
