"""The arguments of `fit_nonlinear`, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import BatchError, SpecError
from mdm_core._inputs.floats import to_floats
from mdm_core._inputs.spec import Spec

# The spec's other fields describe a linear model, or the delivery of a stream's samples.
_FIELDS = sorted(Spec.model_fields.keys() - {"model", "coordinates", "lateness", "expire_after"})


def check_fields(fields: dict[str, Any]) -> None:
    if stray := fields.keys() - set(_FIELDS):
        raise SpecError(
            f"{min(stray)}: fit_nonlinear has no such argument. Of a spec's fields it takes "
            f"{', '.join(_FIELDS)}."
        )


def read_rows(value: Any, field: str, *, missing: bool = False) -> Floats:
    """Return one number or one vector for each sample."""
    rows = to_floats(value, field, missing=missing)
    if rows is not None and rows.ndim == 3 and rows.shape[2] == 1:  # filterpy's column vectors
        rows = rows[:, :, 0]
    if rows is None or rows.ndim not in (1, 2) or not rows.size:
        gaps = ", with NaN for a missing reading" if missing else ""
        raise BatchError(f"{field}: give one row per sample, all of one length{gaps}.")
    return rows


def read_inputs(u: Any, count: int, input_acts: str) -> Floats | None:
    if input_acts not in ("before", "after"):
        raise SpecError(f'input_acts: got {input_acts!r:.40}. Use "before" or "after".')
    if u is None:
        return None
    rows = read_rows(u, "u")
    _check_count("u", rows, count)
    # What led into the first row was not logged. The start is found anew, so any input will do.
    return np.concatenate([rows[:1], rows[:-1]]) if input_acts == "after" else rows


def read_context(value: Any, count: int) -> Any:
    """Numbers keep their type, since they may be indices. Other rows go to h as they are."""
    try:
        rows = np.asarray(value)
    except ValueError:  # of different lengths
        rows = np.fromiter(value, dtype=object)
    _check_count("context", rows, count)
    return rows


def read_source(value: Any, z: Floats) -> Any:
    """A row without readings saw nothing, so whatever stands there as its label will do."""
    labels, read = np.array(value, dtype=object), ~np.isnan(z).all(axis=1)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    _check_count("source", labels, len(z))
    if labels.ndim > 1:
        raise BatchError("source: give one label for each sample, an integer or text.")
    labels[~read] = labels[read.argmax()]
    return labels.tolist()


def _check_count(field: str, rows: Any, count: int) -> None:
    if (given := len(rows) if rows.ndim else 0) != count:
        raise BatchError(f"{field}: has {given} rows for {count} samples. Give one for each.")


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


def read_process_noise(
    value: Any, noise_on: str, x0: Floats, u: Floats | None, *, shaped: bool
) -> Floats:
    """Return Q, which may have any size if it is `shaped` by an E."""
    if noise_on not in ("state", "input"):
        raise SpecError(f'noise_on: got {noise_on!r:.40}. Use "state" or "input".')
    if shaped:
        return read_covariance(value, "Q", None, "column of E")
    if noise_on == "state":
        per = 'entry of x0; for the noise of u, add noise_on="input"'
        return read_covariance(value, "Q", len(x0), per)
    if u is None:
        raise BatchError('u: missing, and noise_on is "input". Give one row per sample.')
    return read_covariance(value, "Q", u[0].size, "column of u")


def read_current(value: Any, Q: Floats, R: Floats) -> tuple[Floats, Floats]:
    """Return the values that compete with the fitted ones: by default, the guesses."""
    if value is None:
        return Q, R
    if not isinstance(value, Mapping) or value.keys() != {"Q", "R"}:
        raise SpecError('current: give {"Q": ..., "R": ...}, shaped like the arguments Q and R.')
    return (
        read_covariance(value["Q"], "current.Q", len(Q), "row of Q"),
        read_covariance(value["R"], "current.R", len(R), "column of z"),
    )
