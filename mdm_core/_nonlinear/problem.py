"""The arguments of `fit_nonlinear`, checked, and the user's functions with their Jacobians."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import BatchError, SpecError
from mdm_core._inputs.floats import to_floats
from mdm_core._nonlinear.lineariser import Lineariser

Function = Callable[..., Any]


@dataclass(frozen=True)
class Functions:
    """x ← f(x, u) + E w and z = h(x) + v. A Jacobian that is None is found numerically."""

    f: Function
    h: Function
    F: Function | None
    H: Function | None
    E: Function | None
    noise_on: str

    def __post_init__(self) -> None:
        for name, call in [("f", "x, u"), ("h", "x"), ("F", "x, u"), ("H", "x"), ("E", "x, u")]:
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in "fh"):
                raise SpecError(
                    f"{name}: must be a function {name}({call}). For a linear model, use fit()."
                )
        if self.noise_on not in ("state", "input"):
            raise SpecError(f'noise_on: got {self.noise_on!r:.40}. Use "state" or "input".')

    def move(self, x: Floats, u: Any, P: Floats, Q: Floats) -> tuple[Floats, Floats, Floats]:
        """Return f, F and E. The covariances set the steps of numerical Jacobians."""
        n = len(x)
        moved = _returned(self.f(x.copy(), _copy(u)), "f", (n,), "one per entry of x0")
        if self.F:
            F = _returned(self.F(x.copy(), _copy(u)), "F", (n, n), "states by states")
        else:
            F = Lineariser.jacobian(lambda near: self.f(near, _copy(u)), x, P.diagonal())
        if self.E:
            E = _returned(self.E(x.copy(), _copy(u)), "E", (n, len(Q)), "states by rows of Q")
        elif self.noise_on == "input":
            E = Lineariser.jacobian(
                lambda near: self.f(x.copy(), near if u.ndim else near[0]), u.ravel(), Q.diagonal()
            )
        else:
            E = np.eye(n)
        return moved, F, E

    def sense(self, x: Floats, P: Floats, m: int) -> tuple[Floats, Floats]:
        """Return h and H."""
        expected = _returned(self.h(x.copy()), "h", (m,), "one per column of z")
        if self.H:
            return expected, _returned(self.H(x.copy()), "H", (m, len(x)), "channels by states")
        return expected, Lineariser.jacobian(self.h, x, P.diagonal())

    def noises(self, x0: Floats, u: Floats | None) -> tuple[int | None, str]:
        """Return the size that Q must have, where it is fixed, and the reason."""
        if self.E:
            return None, "column of E"
        if self.noise_on == "state":
            return len(x0), 'entry of x0; for the noise of u, add noise_on="input"'
        if u is None:
            raise BatchError('u: missing, and noise_on is "input". Give one row per sample.')
        return u[0].size, "column of u"


def read_rows(value: Any, field: str, *, missing: bool = False) -> Floats:
    """Return one number or one vector for each sample."""
    rows = to_floats(value, field, missing=missing)
    if rows is not None and rows.ndim == 3 and rows.shape[2] == 1:  # filterpy's column vectors
        rows = rows[:, :, 0]
    if rows is None or rows.ndim not in (1, 2) or not rows.size:
        gaps = ", with NaN for a missing reading" if missing else ""
        raise BatchError(f"{field}: give one row per sample, all of one length{gaps}.")
    return rows


def read_state(value: Any) -> Floats:
    x0 = to_floats(value, "x0")
    if x0 is None or not x0.size or x0.size != max(x0.shape, default=1):
        raise SpecError("x0: give the state before the first sample, as one vector.")
    return x0.ravel()


def read_covariance(value: Any, field: str, size: int | None, per: str) -> Floats:
    """Take a matrix, its diagonal, or one variance for all of it."""
    given = to_floats(value, field)
    if given is None:
        raise SpecError(f"{field}: its rows differ in length. Give a square matrix.")
    size = size or len(np.atleast_1d(given))
    matrix = given * np.eye(size) if given.shape in ((), (size,)) else given
    if matrix.shape != (size, size):
        raise SpecError(
            f"{field}: has shape {given.shape}, but needs {(size, size)}, one row per {per}."
        )
    if (matrix.diagonal() < 0).any():
        raise SpecError(f"{field}: has a negative variance. Give a rough guess above 0.")
    return matrix


def _returned(value: Any, name: str, shape: tuple[int, ...], why: str) -> Floats:
    array = np.array(value, dtype=np.float64)
    if value is None or array.squeeze().shape != tuple(size for size in shape if size != 1):
        found = "None" if value is None else f"shape {array.shape}"
        raise SpecError(f"{name}: returned {found}, but must return shape {shape}, {why}.")
    return array.reshape(shape)


def _copy(u: Any) -> Any:
    """The user's function may write to its arguments."""
    return None if u is None else u.copy()
