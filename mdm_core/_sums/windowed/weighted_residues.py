"""Residues for the weighted MDM: whitened, and told apart by whether they are new to a window.

Overlapping windows repeat products of residues, which is what makes the paper's 𝒫 rank
deficient. The products that involve a window's new residues, those that need its last sample,
span all the others and repeat nothing.
"""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, congruence, transposed, weighted_total
from mdm_core._steps.parts import Steps
from mdm_core._sums.windowed.stacking import stack_model, stack_readings

# The design R is kept above this share of each channel's residue variance. Products that a
# singular first estimate calls exact then get all but infinite weight: the paper's constrained
# form, to about this accuracy, with sums that are still finite.
_DESIGN_FLOOR = 1e-4
_ROUND_OFF = 1e-12


class Residues(NamedTuple):
    """W windows with d slots each: old residues first, then new ones, then zeros."""

    value: Floats  # (W, d), of unit covariance under the design
    covariance: Floats  # (W, p, d, d), per unit of each parameter
    loading: Floats  # (W, d, L, n + m), on the design's unit white noises of each sample
    used: Bools  # (W, d)
    new: Bools  # (W, d)


class NoiseRoots(NamedTuple):
    """Square roots of the noise covariances that set the weights."""

    process: Floats  # (moves, n, n)
    measurement: Floats  # (variants, m, m)


def pad_stretches(steps: Steps, window: int) -> Steps:
    """Put L−1 empty samples before each stretch between restarts; drop those shorter than L.

    A stretch's first window then fills up one sample at a time, so that it needs no case of its
    own, and no window holds readings from both sides of a restart.
    """
    stretch = np.cumsum(steps.restart)
    kept = np.flatnonzero(np.bincount(stretch)[stretch] >= window)
    opens = np.diff(stretch[kept], prepend=-1) != 0
    places = np.arange(len(kept)) + (window - 1) * np.cumsum(opens)
    count = len(kept) + (window - 1) * int(opens.sum())

    def spread(values: Floats | Ints, filler: float) -> np.ndarray:
        result = np.full((count, *values.shape[1:]), filler, values.dtype)
        result[places] = values[kept]
        return result

    waits = np.ones(count, dtype=bool)  # the empty samples, and the first one after them
    waits[places[~opens]] = False
    padded = steps._replace(
        z=spread(steps.z, np.nan),
        drive=spread(steps.drive, 0) * ~waits[:, None] if len(steps.drive) else steps.drive,
        restart=np.zeros(count, bool),
        move=spread(steps.move, 0),
        variant=spread(steps.variant, 0),
    )
    # Their move keeps the state, but draws the states that are noise afresh.
    still = np.diag(np.where(np.arange(steps.F.shape[1]) < steps.diffuse, 1.0, 0.0))
    return padded.with_move(waits, still, steps.prior)


def choose_roots(steps: Steps, chunks: list[Ints], window: int, first: Floats) -> NoiseRoots:
    """Take the noise of the first estimate, with R kept off singular at the data's own scale."""
    channels = steps.z.shape[1]
    noiseless = steps._replace(Q=steps.Q[:, :0], R=steps.R[:, :0], prior=steps.prior[:0])
    squares, shares = np.zeros((2, channels))
    for starts in chunks:
        annihilator = stack_model(noiseless, starts, window).annihilator
        residue = annihilator @ stack_readings(steps, starts, window)[:, :, None]
        squares += ((transposed(annihilator) @ residue).reshape(-1, channels) ** 2).sum(axis=0)
        shares += (annihilator.reshape(-1, channels) ** 2).sum(axis=0)
    # A channel that never varies, or enters no residue, has no scale of its own.
    has_scale = (squares > 0) & (shares > _ROUND_OFF**2 * shares.max())
    scale = np.sqrt(squares / np.where(has_scale, shares, 1))
    scale[~has_scale] = scale[has_scale].min() if has_scale.any() else 1
    R = weighted_total(first, steps.R) / np.outer(scale, scale)
    return NoiseRoots(
        _root(weighted_total(first, steps.Q), 0), scale[:, None] * _root(R, _DESIGN_FLOOR)
    )


def whitened_residues(steps: Steps, starts: Ints, window: int, roots: NoiseRoots) -> Residues:
    """Return the residues of the windows that begin at `starts`.

    The estimate does not depend on their basis, and this one keeps 𝒫 close to diagonal.
    """
    annihilator, stacked = stack_model(steps, starts, window)
    annihilator, used, new = _old_then_new(annihilator, steps.z.shape[1])
    covariance = congruence(annihilator, stacked)
    # Noise that the annihilator cancels, as when G = E, leaves round-off that is not a signal.
    covariance *= _largest(covariance) > _ROUND_OFF * _largest(stacked)
    loading = _loading(steps, starts, annihilator, roots)
    flat = loading.reshape(*used.shape, -1)
    triangle = np.linalg.qr(transposed(np.concatenate([flat, _diagonal(~used)], axis=2)), mode="r")
    whitener = transposed(np.linalg.inv(triangle))
    residue = annihilator @ stack_readings(steps, starts, window)[:, :, None]
    return Residues(
        (whitener @ residue)[:, :, 0],
        congruence(whitener, covariance),
        (whitener @ flat).reshape(loading.shape),
        used,
        new,
    )


def _old_then_new(annihilator: Floats, channels: int) -> tuple[Floats, Bools, Bools]:
    """Turn the rows so that as few as possible touch the last sample, and sort them."""
    unused = np.count_nonzero(annihilator, axis=2) == 0
    # The singular values are 0 for old rows, at most 1 for new rows, and 2 for unused ones.
    marked = np.concatenate([annihilator[:, :, -channels:], 2 * _diagonal(unused)], axis=2)
    left, singular, _ = np.linalg.svd(marked, full_matrices=False)
    turn, singular = transposed(left)[:, ::-1], singular[:, ::-1]
    used = singular < 1.5
    return turn @ annihilator * used[:, :, None], used, used & (singular > _ROUND_OFF)


def _loading(steps: Steps, starts: Ints, annihilator: Floats, roots: NoiseRoots) -> Floats:
    """Walk back through the windows, gathering how each sample's noise reaches the residues."""
    count, rows, _ = annihilator.shape
    _, m, n = steps.H.shape
    loading = np.zeros((count, rows, rows // m, n + m))
    on_state = np.zeros((count, rows, n))
    for lag in reversed(range(rows // m)):
        move, variant = steps.move[starts + lag], steps.variant[starts + lag]
        on_reading = annihilator[:, :, lag * m : (lag + 1) * m]
        loading[:, :, lag, n:] = on_reading @ roots.measurement[variant]
        on_state = on_state + on_reading @ steps.H[variant]
        if not lag:
            on_state[:, :, : steps.diffuse] = 0.0  # but for round-off, they are annihilated
        loading[:, :, lag, :n] = on_state @ roots.process[move]
        on_state = on_state @ steps.F[move]
    return loading


def _root(covariances: Floats, floor: float) -> Floats:
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, floor))[:, None, :]


def _diagonal(flags: Bools) -> Floats:
    return np.eye(flags.shape[1]) * flags[:, None, :]


def _largest(matrices: Floats) -> Floats:
    return np.abs(matrices).max(axis=(-2, -1), keepdims=True)
