"""Long windows with missing readings or missed samples, without an annihilator for each.

Such a window is a complete one, perhaps a longer one, of which k readings are unknown. Each can
move the residues in one direction, so these directions are projected out. That costs about d·k²
where a new annihilator costs d³.
"""

import math
from functools import cached_property

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints, transposed
from mdm_core._cancel import checkpoint
from mdm_core._steps.parts import Part, Steps
from mdm_core._sums.windowed.stacking import (
    Forms,
    complete_window,
    forms_of,
    present_rows,
    stack_readings,
)

MIN_ROWS = 24  # below this, an annihilator for each pattern of gaps is as quick
_MAX_ROWS = 1280  # of the complete window: a quarter more than the longest that a spec may ask for
_CHUNK_ENTRIES = 500_000  # 4 MB for each array
_NULL, _CLEAR = 1e-12, 1e-7  # a singular value between these leaves the rank in doubt
_LEAST_SHARE = 1e-6  # of a parameter's information; less is lost in the subtraction


class GapGrid:
    """Places the steps among the multiples of their usual interval, and projects out the gaps."""

    def __init__(
        self, part: Part, steps: Steps, interval: float, length: int, weights: Floats | None
    ) -> None:
        self._part, self._steps, self._interval, self._weights = part, steps, interval, weights
        longest = min(2 * length, _MAX_ROWS // steps.z.shape[1])
        ratio = steps.interval / interval
        periods = np.rint(ratio)
        fits = (np.abs(ratio - periods) < 1e-9) & (periods >= 1) & (periods < longest)
        if len(steps.drive) or steps.G.shape[2]:  # one input lasts over the whole interval
            fits &= periods == 1
        self._places = np.cumsum(np.where(fits, periods, longest).astype(np.int64))
        spans = self._places[length - 1 :] - self._places[: len(self._places) - length + 1] + 1
        extra = int(spans[spans <= longest].max(initial=length)) - length
        self._length = min(length + 16 * math.ceil(extra / 16), longest)  # few sizes to cache

    def terms(self, starts: Ints, length: int) -> tuple[Bools, Floats, Floats]:
        """Return which of the windows could be done this way, and their J and b."""
        count, (_, p, m, _) = len(starts), self._steps.R.shape
        J, b, done = np.empty((count, p, p)), np.empty((count, p)), np.zeros(count, dtype=bool)
        span = self._places[starts + length - 1] - self._places[starts]
        todo = np.flatnonzero(span < self._length)
        if len(todo) and self._forms:
            rows = self._length * m
            unknown = rows - int(present_rows(self._steps, starts[todo], length).sum(axis=1).min())
            size = _CHUNK_ENTRIES // (p * rows * (unknown + 1)) + 1
            for chunk in np.split(todo, range(size, len(todo), size)):
                checkpoint()
                readings, missing = self._spread(starts[chunk], length)
                done[chunk], J[chunk], b[chunk] = self._project(self._forms, readings, missing)
        return done, J[done], b[done]

    @cached_property
    def _forms(self) -> Forms | None:
        """None if the whitening drops residues, which a window with gaps might have kept."""
        window = complete_window(self._part, self._interval, self._length)
        forms = forms_of(window, self._weights)
        residues = window.annihilator.any(axis=2).sum()
        if not residues or forms.rows.any(axis=2).sum() < residues:
            return None
        # A reading that enters no residue has a column of round-off, which is no direction.
        return forms._replace(
            rows=forms.rows * (np.linalg.norm(window.annihilator, axis=1) > _NULL)
        )

    def _spread(self, starts: Ints, length: int) -> tuple[Floats, Bools]:
        """Return the readings at their places in the complete window, and which are missing."""
        steps, count, m = self._steps, len(starts), self._steps.z.shape[1]
        at = self._places[starts[:, None] + np.arange(length)] - self._places[starts, None]
        own = stack_readings(steps, starts, length).reshape(count, length, m)
        present = present_rows(steps, starts, length).reshape(count, length, m)
        # Any value would do for a missing reading. One near the others keeps round-off small.
        mean = own.sum(axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1)
        readings = np.repeat(mean, self._length, axis=1)
        missing = np.ones(readings.shape, dtype=bool)
        readings[np.arange(count)[:, None], at] = np.where(present, own, mean)
        missing[np.arange(count)[:, None], at] = ~present
        return readings.reshape(count, -1), missing.reshape(count, -1)

    @staticmethod
    def _project(forms: Forms, readings: Floats, missing: Bools) -> tuple[Bools, Floats, Floats]:
        """With Π = I − U Uᵀ: b_i = (Π r)ᵀ S_i (Π r), and J_ij = tr(Π S_i Π S_j)."""
        rows, S, whole = forms.rows[0], forms.S[0], forms.J[0]
        count, (p, d, _), k = len(readings), S.shape, max(int(missing.sum(axis=1).max()), 1)
        which = np.argsort(~missing, axis=1, kind="stable")[:, :k]
        size = np.linalg.norm(rows, axis=0)
        columns = (rows / np.where(size > 0, size, 1.0)).T[which]
        columns *= np.take_along_axis(missing, which, axis=1)[:, :, None]
        U, singular, _ = np.linalg.svd(transposed(columns), full_matrices=False)
        Ut = transposed(U) * (singular > _NULL)[:, :, None]
        residues = (readings @ rows.T)[:, None]
        residues = (residues - residues @ transposed(Ut) @ Ut)[:, 0]
        b = (residues @ S * residues).sum(axis=2).T
        UtS = (Ut.reshape(-1, d) @ S).reshape(p, count, k, d).swapaxes(0, 1)
        outer = UtS.reshape(count, p, -1)
        inner = (UtS @ transposed(Ut)[:, None]).reshape(count, p, -1)
        J = whole - 2 * outer @ transposed(outer) + inner @ transposed(inner)
        clear = ((singular <= _NULL) | (singular > _CLEAR)).all(axis=1)
        kept = (J.diagonal(axis1=1, axis2=2) >= _LEAST_SHARE * whole.diagonal()).all(axis=1)
        # Where no more readings are present than the state takes up, nothing is left at all.
        empty = (singular > _NULL).sum(axis=1) == rows.any(axis=1).sum()
        J[empty], b[empty] = 0.0, 0.0
        return clear & (kept | empty), J, b
