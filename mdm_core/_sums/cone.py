"""The α for which Q and R are positive semidefinite, and the nearest of them to a given one.

A part with S has it inside its Q, so the joint covariance of w and v is covered too.
"""

from collections.abc import Iterator

import numpy as np

from mdm_core._arrays import Floats, weighted_total
from mdm_core._errors import SpecError
from mdm_core._sums.pivoting import nearest_signed

_FLAT = 1e-10  # eigenvalue of a matrix with unit diagonal that counts as zero
_EDGE = 2e-5  # by which a correlation stays below 1: J's condition goes as its inverse square
_WEAKEN = 0.02  # what is left of the barrier's strength from one stage to the next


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
            sizes = 1 / np.maximum(np.abs(matrices).max(axis=(1, 2)), 1e-300)
            if (point := self._search(sizes)) is None:
                raise SpecError(
                    "noise: no values make Q and R positive definite. Give each cross term "
                    "variances on the diagonal beside it, and check that no `known` variance is "
                    "negative or too small."
                )
            self._some_point = point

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

    def nearest(self, raw: Floats, metric: Floats, slack: float = 0.0) -> Floats:
        """Minimise (α − raw)ᵀ metric (α − raw) over the cone, to within `slack`.

        The metric may be singular.
        """
        inside = (self.sign * raw >= 0).all() if self.separate else _is_psd(self._total(raw), 1e-14)
        if inside:
            return raw
        free, value, p = self.free, raw.copy(), len(raw)
        if self.separate:
            scratch = np.empty((p + 1, p + 1)), np.empty(p, np.bool_)
            nearest_signed(value, np.array(metric, order="C"), self.sign, *scratch)
            return value
        diagonal = metric.diagonal()[free]
        seen = np.isfinite(diagonal) & (diagonal > 0)
        unit = np.where(seen, diagonal, 1.0) ** -0.5
        scaled = (
            np.where(np.outer(seen, seen), metric[np.ix_(free, free)], 0.0) * unit[:, None] * unit
        )
        reach = np.abs(raw[free] / unit).max()
        norms = np.abs(self._matrices[free]).max(axis=(1, 2))
        unit[~seen] = (unit * norms)[seen].max(initial=1e-100) / norms[~seen]
        sizes = np.zeros(len(raw))
        sizes[free] = unit * reach
        start = self.inside(sizes)[free] / sizes[free]
        offset = weighted_total(self.fixed, self._reduced)
        slopes = self._reduced[free] * sizes[free, None, None]
        path = _barrier(scaled, raw[free] / sizes[free], offset, slopes, start)
        for point, gap in path:
            value[free] = sizes[free] * point
            if gap < min(slack / reach**2, 1e-3):
                break
        return value

    def off_the_edge(self, weights: Floats) -> Floats:
        """Keep correlations short of 1. At 1, J is infinite along one direction and so singular."""
        if self.separate or _is_psd(weighted_total(weights, self._reduced), -_EDGE):
            return weights
        return weights + _EDGE * self.sign * np.abs(weights)

    def inside(self, sizes: Floats) -> Floats:
        """Return a point well inside, with variances in proportion to `sizes` if it can."""
        if self.separate:
            return self.fixed + self.sign * sizes
        point = self._search(sizes)
        return self._some_point if point is None else point

    def _search(self, sizes: Floats) -> Floats | None:
        for power in range(0, 400, 2):  # until the variances outweigh any known cross term
            alpha = self.fixed + self.sign * sizes * 2.0**power
            if _is_psd(weighted_total(alpha, self._reduced), -_FLAT):
                return 2 * alpha - self.fixed
        return None


def _is_psd(matrix: Floats, slack: float = _FLAT) -> bool:
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return False
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    scaled = scale[:, None] * matrix * scale
    return bool(np.isfinite(scaled).all() and (np.linalg.eigvalsh(scaled) >= -slack).all())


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


def _barrier(
    metric: Floats, raw: Floats, offset: Floats, slopes: Floats, start: Floats
) -> Iterator[tuple[Floats, float]]:
    """Minimise the distance subject to offset + Σ y_i slopes_i ≻ 0, by Newton on a log barrier.

    Yields points ever nearer the minimum, each with the barrier's strength. All are inside, so
    stopping early is safe. The ridge holds directions that the metric leaves free near the start.
    """
    ridge, strength, y = 1e-10 / (1 + start @ start), 1 + float(start @ start), start
    curvature, target = metric + ridge * np.eye(len(y)), metric @ raw + ridge * start
    yield y, np.inf
    for _ in range(200):
        try:
            whiten = np.linalg.inv(np.linalg.cholesky(offset + weighted_total(y, slopes)))
            relative = whiten @ slopes @ whiten.T
            flat, push = relative.reshape(len(y), -1), relative.trace(axis1=1, axis2=2)
            gradient = (curvature @ y - target) / strength - push
            sides = np.stack([gradient, push], axis=1)
            step, drift = np.linalg.solve(curvature / strength + flat @ flat.T, sides).T
            if centred := gradient @ step < 0.1:  # follow the path's tangent to a weaker barrier
                step = step + (1 - _WEAKEN) * drift
            reach = np.linalg.eigvalsh(weighted_total(step, relative))[-1]  # 1 is the boundary
        except np.linalg.LinAlgError:
            return
        if not np.isfinite(reach):
            return
        if centred:
            yield y, strength
            if strength < 1e-13:
                return
            length = min(1.0, (1 - _WEAKEN) / max(reach, 1e-300))
            strength *= 1 - length * (1 - _WEAKEN)
        else:
            length = 1 / (1 + max(reach, 0.0))
        y = y - length * step
