"""One run of an extended Kalman filter over a record, to find where to linearise."""

import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from mdm_core._arrays import MAX_MAGNITUDE, Bools, Floats
from mdm_core._errors import BatchError
from mdm_core._nonlinear.functions import Functions
from mdm_core._nonlinear.lineariser import Lineariser
from mdm_core._sums.unbounded.gate import LIMIT

_QUIET = 5.0  # seconds before progress is shown, and between its lines in a log


class Start(NamedTuple):
    """The state before the first sample, and its covariance."""

    x: Floats
    P: Floats

    def is_refuted_by(self, smoothed: "Start") -> bool:
        return bool(self._refuted(smoothed).any())

    def moved_to(self, smoothed: "Start") -> "Start":
        """A start that has moved far may have as far to go again.

        Its variance grows only where the old one is refuted: that of an angle would run away.
        """
        variance = np.abs(smoothed.P.diagonal()) + 4 * (smoothed.x - self.x) ** 2
        limited = variance.clip(max=self.P.diagonal())
        return Start(smoothed.x, np.diag(np.where(self._refuted(smoothed), variance, limited)))

    def _refuted(self, smoothed: "Start") -> Bools:
        return (smoothed.x - self.x) ** 2 > 9 * self.P.diagonal()


def progress_bar(rows: int, *, shown: bool) -> Any:
    pause = 0.1 if sys.stderr and sys.stderr.isatty() else _QUIET
    options: dict[str, Any] = {"delay": _QUIET, "mininterval": pause, "miniters": 64}
    return tqdm(total=rows, unit=" rows", leave=False, disable=not shown, **options)


@dataclass(frozen=True)
class Ekf:
    functions: Functions
    z: Floats  # (N, m)
    full_turn: Floats  # (m,), a full turn for an angle and 0 otherwise
    bar: Any  # tqdm's

    def run(
        self, start: Start, Q: Floats, R: Floats, *, tuned: bool, label: str
    ) -> tuple[dict[str, Any], Start]:
        """Return the linearised record as batch fields, and the start as the record shows it.

        Args:
            tuned: whether Q and R are good enough to tell an outlier, whose pull is then limited.
        """
        (x, P), n = start, len(start.x)
        lineariser, identity = Lineariser(n, len(Q), len(R)), np.eye(n)
        # The start is smoothed as the filter goes: `link` is its covariance with the present state.
        first, first_P, link = x, P, P
        self.bar.set_description(f"fit_nonlinear, {label}", refresh=False)
        self.bar.update(-self.bar.n)
        for k, z in enumerate(self.z):
            self.bar.update()
            before = x
            x, F, E = self.functions.move(k, x, P, Q)
            _check("f", k, before, x, F, E)
            P, link = F @ P @ F.T + E @ Q @ E.T, link @ F.T
            lineariser.predict(F, E)
            if not len(present := (z == z).nonzero()[0]):
                continue
            expected, H = self.functions.sense(k, x, P)
            y, H = _wrapped(z - expected, self.full_turn)[present], H[present]
            _check("h", k, x, y, H)
            lineariser.measure(present, y, H)

            own_R = R[present][:, present]
            weight = _inverse(H @ P @ H.T + own_R)
            if tuned and (distance := abs(y @ weight @ y) ** 0.5) > LIMIT:
                y = y * (LIMIT / distance)
            K, first_K = P @ H.T @ weight, link @ H.T @ weight
            kept = identity - K @ H
            first, first_P = first + first_K @ y, first_P - first_K @ H @ link.T
            x, P, link = x + K @ y, kept @ P @ kept.T + K @ own_R @ K.T, link @ kept.T
            lineariser.correct(K @ y)
        samples = lineariser.take()
        batch = {name: np.array([sample[name] for sample in samples]) for name in samples[0]}
        return batch, Start(first, first_P)


def _wrapped(difference: Floats, full_turn: Floats) -> Floats:
    return difference - full_turn * np.rint(difference / np.where(full_turn, full_turn, 1.0))


def _inverse(S: Floats) -> Any:
    try:
        return np.linalg.inv(S)
    except np.linalg.LinAlgError:  # R is lost in the round-off of a far larger H P Hᵀ
        return np.linalg.pinv(S)


def _check(name: str, k: int, x: Floats, *results: Floats) -> None:
    if not np.abs(np.concatenate(results, axis=None)).max() <= MAX_MAGNITUDE:
        raise BatchError(
            f"{name}: it or its Jacobian is not finite at sample {k}, where the filter's "
            f"state is {np.array2string(x, precision=4)}. If that state is plausible, make {name} "
            "defined there. If not, the filter has diverged: check x0, and guess a larger Q."
        )
