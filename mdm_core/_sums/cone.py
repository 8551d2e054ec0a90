"""The α for which Q and R are positive semidefinite, and the nearest of them to a given one."""

import numpy as np

from mdm_core._arrays import Floats, weighted_total
from mdm_core._errors import SpecError

_FLAT = 1e-10  # eigenvalue of a matrix with unit diagonal that counts as zero


class Cone:
    """Q(α) ⪰ 0 and R(α) ⪰ 0, with the known parameters at their values.

    Where every structure matrix is itself semidefinite, each parameter is the strength of a
    noise source, and is kept from going negative on its own.
    """

    def __init__(self, BQ: Floats, BR: Floats, known: Floats) -> None:
        p, n_w, n_v = len(known), BQ.shape[1], BR.shape[1]
        matrices = np.zeros((p, n_w + n_v, n_w + n_v))
        matrices[:, :n_w, :n_w], matrices[:, n_w:, n_w:] = BQ, BR
        matrices[known == 0] = 0.0
        used = matrices.any(axis=(0, 1))
        self._matrices = matrices = matrices[:, used][:, :, used]
        self.free = np.isnan(known)
        self.fixed = np.where(self.free, 0.0, known)
        # +1 or -1 for a semidefinite structure matrix, and 0 for a cross term or a known one.
        self.sign = self.free * np.array([_is_psd(B) * 1.0 - _is_psd(-B) for B in matrices])
        self.separate = bool(self.sign[self.free].all()) and _is_psd(self._total(self.fixed))
        diagonals = matrices.diagonal(axis1=1, axis2=2) != 0
        alone = (diagonals & (diagonals.sum(axis=0) == 1)).any(axis=1)
        self.nonnegative = (self.sign > 0) & (alone | self.separate)
        if not self.separate:
            self._reduced = _on_joint_range(matrices)
            self.inside(1 / np.maximum(np.abs(matrices).max(axis=(1, 2)), 1e-300))

    def _total(self, alpha: Floats) -> Floats:
        return weighted_total(alpha, self._matrices)

    def level(self, weights: Floats) -> Floats:
        """The size of each parameter: its own, or for a cross term that of full correlation."""
        if self.separate:
            return np.abs(weights)
        deviation = np.sqrt(np.abs(self._total(weights).diagonal()))
        room = np.outer(deviation, deviation) / np.maximum(np.abs(self._matrices), 1e-150)
        level = np.where(self._matrices != 0, room, np.inf).min(axis=(1, 2))
        return np.where(self.nonnegative | ~self.free, np.abs(weights), level)

    def nearest(self, raw: Floats, metric: Floats) -> Floats:
        """Minimise (α − raw)ᵀ metric (α − raw) over the cone. The metric may be singular."""
        inside = (self.sign * raw >= 0).all() if self.separate else _is_psd(self._total(raw), 1e-14)
        if inside:
            return raw
        free, value = self.free, raw.copy()
        diagonal = metric.diagonal()[free]
        seen = np.isfinite(diagonal) & (diagonal > 0)
        unit = np.where(seen, diagonal, 1.0) ** -0.5
        scaled = (
            np.where(np.outer(seen, seen), metric[np.ix_(free, free)], 0.0) * unit[:, None] * unit
        )
        if self.separate:
            unit *= self.sign[free]
            scaled *= np.outer(self.sign[free], self.sign[free])
            value[free] = unit * _nonnegative(scaled, raw[free] / unit) + 0.0
            return value
        reach = np.abs(raw[free] / unit).max()
        norms = np.abs(self._matrices[free]).max(axis=(1, 2))
        unit[~seen] = (unit * norms)[seen].max(initial=1e-100) / norms[~seen]
        sizes = np.zeros(len(raw))
        sizes[free] = unit * reach
        start = self.inside(sizes)[free] / sizes[free]
        offset = weighted_total(self.fixed, self._reduced)
        slopes = self._reduced[free] * sizes[free, None, None]
        value[free] = sizes[free] * _barrier(scaled, raw[free] / sizes[free], offset, slopes, start)
        return value

    def inside(self, sizes: Floats) -> Floats:
        """Return a point well inside, reached by raising the variances in proportion to `sizes`."""
        if self.separate:
            return self.fixed + self.sign * sizes
        for power in range(0, 400, 2):
            alpha = self.fixed + self.sign * sizes * 2.0**power
            if _is_psd(weighted_total(alpha, self._reduced), -_FLAT):
                return 2 * alpha - self.fixed
        raise SpecError(
            "noise: no values make Q and R positive definite. Give each cross term variances "
            "on the diagonal beside it, and check that no `known` variance is negative or too small."
        )


def _is_psd(matrix: Floats, slack: float = _FLAT) -> bool:
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return False
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    return bool((np.linalg.eigvalsh(scale[:, None] * matrix * scale) >= -slack).all())


def _on_joint_range(matrices: Floats) -> Floats:
    """Drop the directions in which every matrix is zero: no α has an interior there."""
    norms = np.maximum(np.abs(matrices).max(axis=(1, 2), keepdims=True), 1e-300)
    scale = (np.abs(matrices) / norms).max(axis=(0, 1)) ** -0.5
    even = scale[:, None] * (matrices / norms) * scale
    values, vectors = np.linalg.eigh((even @ even).sum(axis=0))
    if (values > 1e-14 * values[-1]).all():
        return matrices
    basis = scale[:, None] * vectors[:, values > 1e-14 * values[-1]]
    return basis.T @ matrices @ basis


def _nonnegative(metric: Floats, raw: Floats) -> Floats:
    from scipy.optimize import nnls  # slow to import, and most streams never get here

    values, vectors = np.linalg.eigh(metric)
    root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
    size = np.abs(raw).max()
    return size * nnls(root, root @ raw / size, maxiter=100 * len(raw))[0]


def _barrier(metric: Floats, raw: Floats, offset: Floats, slopes: Floats, start: Floats) -> Floats:
    """Minimise the distance subject to offset + Σ y_i slopes_i ≻ 0, by Newton on a log barrier.

    Every iterate is inside, so stopping early for round-off still gives a valid answer. The
    ridge holds directions that the metric leaves free near the start.
    """
    ridge, y = 1e-10 / (1 + start @ start), start
    factor = np.linalg.cholesky(offset + weighted_total(y, slopes))
    for strength in (1 + start @ start) * 10.0 ** -np.arange(0, 16):
        for _ in range(40):
            whiten = np.linalg.inv(factor)
            relative = whiten @ slopes @ whiten.T
            flat = relative.reshape(len(y), -1)
            pull = (metric @ (y - raw) + ridge * (y - start)) / strength
            gradient = pull - relative.trace(axis1=1, axis2=2)
            hessian = (metric + ridge * np.eye(len(y))) / strength + flat @ flat.T
            try:
                step = np.linalg.solve(hessian, gradient)
                decrement = np.sqrt(abs(gradient @ step))
                moved = y - step / (1 + decrement)
                factor = np.linalg.cholesky(offset + weighted_total(moved, slopes))
            except np.linalg.LinAlgError:
                return y
            if not np.isfinite(decrement):
                return y
            y = moved
            if decrement < 0.5:
                break
    return y
