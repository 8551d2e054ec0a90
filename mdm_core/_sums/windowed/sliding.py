"""The sliding window of L samples: the paper's ordinary method, and the efficient one."""

from collections.abc import Iterator

import numpy as np

from mdm_core._arrays import Bools, Floats, Ints
from mdm_core._cancel import checkpoint
from mdm_core._inputs.samples import Samples
from mdm_core._steps.parts import Part, Steps
from mdm_core._sums.least_squares import TOO_LARGE, Design, Sums, add_steps
from mdm_core._sums.windowed.gaps import MIN_ROWS, GapGrid
from mdm_core._sums.windowed.stacking import (
    Forms,
    complete_window,
    forms_of,
    stack_model,
    stack_readings,
    window_kinds,
    window_starts,
)

_CHUNK_ENTRIES = 1_000_000


def overlap(length: int, efficient: bool) -> float:
    """The factor by which the sum of past terms fades at each step, for the error bars.

    Overlapping windows give correlated terms. Ordinary ones stay correlated for much longer.
    """
    return 0.0 if length == 1 else 1 - 1 / (length if efficient else 4 * length)


def add_windows(
    sums: Sums,
    part: Part,
    samples: Samples,
    length: int,
    efficient: bool,
    design: Design,
    decay: float,
) -> None:
    """Add every window of `length` samples that spans no restart."""
    steps = part.steps(samples)
    starts = window_starts(steps, length)
    if not len(starts):
        return
    terms = _EachWindow(part, steps, length, design.weights if efficient else None)
    p, rows = len(design.weights), length * steps.z.shape[1]
    for chunk in _chunks(starts, p * (rows + p)):
        J, b = terms.of(chunk, length)
        if efficient and length > 1:  # all but a window's last sample are already counted
            again = ~steps.restart[chunk]
            counted = terms.of(chunk[again], length - 1)
            J[again] -= counted[0]
            b[again] -= counted[1]
            # If that sample has no reading, round-off is left, and would count as information.
            blank = again & np.isnan(steps.z[chunk + length - 1]).all(axis=1)
            J[blank], b[blank] = 0.0, 0.0
        usable = np.abs(b).sum(axis=1) + 1e-150 * np.abs(J).sum(axis=(1, 2)) < TOO_LARGE
        add_steps(sums, J[usable], b[usable], design, decay, overlap(length, efficient))


def _chunks(windows: Ints, entries_each: int) -> Iterator[Ints]:
    size = _CHUNK_ENTRIES // entries_each + 1
    for first in range(0, len(windows), size):
        checkpoint()
        yield windows[first : first + size]


class _EachWindow:
    """Each window's J and b, by the quickest of three ways that suits it."""

    def __init__(self, part: Part, steps: Steps, length: int, weights: Floats | None) -> None:
        self._part, self._steps, self._weights = part, steps, weights
        # The median; NaN where the samples bring matrices of their own.
        self._interval = interval = float(np.sort(steps.interval)[(len(steps.interval) - 1) // 2])
        irregular = np.isnan(steps.z).any(axis=1) | (steps.interval != interval)
        self._irregular_before = np.concatenate([[0], np.cumsum(irregular)])
        self._complete_forms: dict[int, Forms] = {}
        worth_it = irregular.any() and length * steps.z.shape[1] >= MIN_ROWS and interval > 0
        self._grid = GapGrid(part, steps, interval, length, weights) if worth_it else None

    def of(self, starts: Ints, length: int) -> tuple[Floats, Floats]:
        (_, p, m, _), n = self._steps.R.shape, self._steps.F.shape[1]
        J, b = np.empty((len(starts), p, p)), np.empty((len(starts), p))
        complete: Bools = self._irregular_before[starts + length] == self._irregular_before[starts]
        if complete.any():
            J[complete], b[complete] = self._of_complete(starts[complete], length)
        rest = np.flatnonzero(~complete)
        if self._grid and len(rest):
            done, *found = self._grid.terms(starts[rest], length)
            J[rest[done]], b[rest[done]] = found
            rest = rest[~done]
        for chunk in _chunks(rest, p * (length * m + n) ** 2 + p * p):
            J[chunk], b[chunk] = self._of_any(starts[chunk], length)
        return J, b

    def _of_complete(self, starts: Ints, length: int) -> tuple[Floats, Floats]:
        if length not in self._complete_forms:
            window = complete_window(self._part, self._interval, length)
            self._complete_forms[length] = forms_of(window, self._weights)
        forms = self._complete_forms[length]
        residues = stack_readings(self._steps, starts, length) @ forms.rows[0].T
        return forms.J, (residues @ forms.S[0] * residues).sum(axis=2).T

    def _of_any(self, starts: Ints, length: int) -> tuple[Floats, Floats]:
        steps = self._steps
        examples, kind = window_kinds(steps, starts, length)
        forms = forms_of(stack_model(steps, examples, length), self._weights)
        residues = forms.rows[kind] @ stack_readings(steps, starts, length)[:, :, None]
        b = (forms.S[kind] @ residues[:, None] * residues[:, None]).sum(axis=(2, 3))
        return forms.J[kind], b
