"""The user's functions at each row of a record, with their Jacobians."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import BatchError, MdmError, SpecError
from mdm_core._nonlinear.lineariser import differentiate

Function = Callable[..., Any]


class _Guarded:
    """One function, with the rows that it takes beside the state. Its faults name it and the row.

    Where each row is one number, it gets an array of that one. A function that fails on this was
    written for the bare number, and gets that from then on.
    """

    def __init__(
        self, name: str, function: Function, rows: Any, shape: tuple[int, ...], why: str
    ) -> None:
        self._name, self._function, self._shape, self._why = name, function, shape, why
        self._rows, self._bare = rows, False
        self._single = rows is not None and rows.ndim == 1 and rows.dtype.kind in "biuf"

    def __call__(self, k: int, x: Floats, row: Any = None) -> Floats:
        """`row` stands in for the k-th."""
        try:
            return self._value(k, x, row)
        except MdmError as error:
            if not self._single:
                raise
            self._bare = not self._bare
            try:
                return self._value(k, x, row)
            except MdmError:
                self._bare = not self._bare
                raise error from error.__cause__

    def _value(self, k: int, x: Floats, row: Any) -> Floats:
        if self._rows is None:
            more: tuple[Any, ...] = () if self._name in "hH" else (None,)
        else:
            if row is None:
                row = self._rows[k : k + 1] if self._single else self._rows[k]
            # Copies, since the function may write to its arguments.
            more = (row[0] if self._bare else row.copy() if isinstance(row, np.ndarray) else row,)
        try:
            value = self._function(x.copy(), *more)
            array = np.array(value, dtype=np.float64)
        except Exception as error:
            arguments = ", ".join(map(_shown, (x, *more)))
            raise BatchError(
                f"{self._name}: failed at row {k} with {type(error).__name__}: {error}. "
                f"The call was {self._name}({arguments}). Make it return numbers there."
            ) from error
        if array.shape == self._shape:
            return array
        if value is None or array.squeeze().shape != tuple(s for s in self._shape if s != 1):
            found = "None" if value is None else f"shape {array.shape}"
            raise SpecError(
                f"{self._name}: returned {found} at row {k}, but must return shape {self._shape}, "
                f"{self._why}."
            )
        return array.reshape(self._shape)


def _shown(argument: Any) -> str:
    is_array = isinstance(argument, np.ndarray)
    return np.array2string(argument, precision=4) if is_array else f"{argument!s:.60}"


class Functions:
    """x ← f(x, u) + E w and z = h(x, context) + v. A Jacobian that is None is found numerically."""

    def __init__(
        self,
        given: dict[str, Function | None],
        u: Floats | None,
        context: Any,
        sizes: tuple[int, int, int],
        *,
        noise_on_input: bool,
    ) -> None:
        """`sizes` counts the states, the noises and the channels."""
        n, noises, m = sizes
        results = {
            "f": ((n,), "one per entry of x0"),
            "h": ((m,), "one per column of z"),
            "F": ((n, n), "states by states"),
            "H": ((m, n), "channels by states"),
            "E": ((n, noises), "states by rows of Q"),
        }
        self._own: dict[str, _Guarded] = {}
        for name, function in given.items():
            rows, call = (u, "x, u")
            if name in "hH":
                rows, call = context, "x" if context is None else "x, row"
            if callable(function):
                self._own[name] = _Guarded(name, function, rows, *results[name])
            elif function is not None or name in "fh":
                raise SpecError(
                    f"{name}: must be a function {name}({call}). For a linear model, use fit()."
                )
        self._u = None if u is None else u.reshape(len(u), -1)
        self._noise_on_input, self._identity = noise_on_input, np.eye(n)

    def move(self, k: int, x: Floats, P: Floats, Q: Floats) -> tuple[Floats, Floats, Floats]:
        """Return f, F and E. The covariances set the steps of numerical Jacobians."""
        (moved, F), f = self._with_jacobian("f", k, x, P), self._own["f"]
        if "E" in self._own:
            return moved, F, self._own["E"](k, x)
        if self._noise_on_input and self._u is not None:
            return moved, F, differentiate(lambda u: f(k, x, u), self._u[k], Q.diagonal())[1]
        return moved, F, self._identity

    def sense(self, k: int, x: Floats, P: Floats) -> tuple[Floats, Floats]:
        """Return h and H."""
        return self._with_jacobian("h", k, x, P)

    def _with_jacobian(self, name: str, k: int, x: Floats, P: Floats) -> tuple[Floats, Floats]:
        function, slope = self._own[name], self._own.get(name.upper())
        if slope:
            return function(k, x), slope(k, x)
        return differentiate(lambda near: function(k, near), x, P.diagonal())

    def has_measured_input(self, x: Floats, P: Floats) -> bool:
        """Whether some column of u drives the state, and is more than the length of the step."""
        if self._u is None:
            return False
        low, high = self._u.min(axis=0), self._u.max(axis=0)
        spread = np.sqrt(P.diagonal()) * np.linspace(0.1, 0.2, len(x))
        one, other, f = x + spread, x - spread, self._own["f"]

        def change(state: Floats, column: int, value: float) -> Floats:
            return f(0, state, np.where(np.arange(len(high)) == column, value, high)) - state

        def drives(column: int) -> bool:
            most = change(one, column, high[column])
            if np.array_equal(most, change(one, column, low[column])):
                return False
            # No time, no change. A speed has that too, but moves all states alike.
            timelike = low[column] >= 0 and not change(one, column, 0.0).any()
            return not timelike or np.allclose(most, change(other, column, high[column]), 1e-6, 0)

        try:
            return self._noise_on_input or any(map(drives, range(len(high))))
        except MdmError:  # these rows were made up, so that is no fault of the function's
            return bool((low < 0).any())
