"""The spec's `noise` as structure matrices: Q = Σ α_i BQ_i, R = Σ α_i BR_i and S = Σ α_i BS_i."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, symmetric
from mdm_core._errors import MdmError, SpecError
from mdm_core._inputs.spec import MAX_PARAMETERS, Pattern, Shorthand, Structure

_TYPED = 1e-2  # in correlation, by which a matrix with few digits may be lopsided or indefinite


class NoiseParameter(NamedTuple):
    """One noise parameter."""

    name: str
    unit: str | None
    known: float  # NaN when it is to be estimated
    BQ: Floats
    BR: Floats
    BS: Floats | None = None  # rows for the declared entries of w, and columns for v


class Entries(NamedTuple):
    """The entries of the process noise w, or of the measurement noise v."""

    names: list[str]  # of their variances
    units: list[str | None]


def expand_noise(
    noise: list[Structure] | Shorthand, w: Entries, v: Entries
) -> list[NoiseParameter]:
    """Return the parameters: for a shorthand Q first, upper triangles by rows."""
    no_Q, no_R = np.zeros((len(w.names),) * 2), np.zeros((len(v.names),) * 2)
    if isinstance(noise, Shorthand):
        of_Q = [(name, unit, B, no_R) for name, unit, B in _spell(noise.Q, "q", w)]
        of_R = [(name, unit, no_Q, B) for name, unit, B in _spell(noise.R, "r", v)]
        return [NoiseParameter(name, unit, np.nan, BQ, BR) for name, unit, BQ, BR in of_Q + of_R]
    parameters = []
    for i, structure in enumerate(noise):
        BQ = _square(structure.Q, no_Q, f"noise[{i}].Q", "column of E, or per state without E")
        BR = _square(structure.R, no_R, f"noise[{i}].R", "column of D, or per channel without D")
        BS = _cross(structure.S, (len(BQ), len(BR)), f"noise[{i}].S")
        if not (BQ.any() or BR.any()) and BS is None:
            raise SpecError(f"noise[{i}]: its matrices are all zero. Remove it, or fill one in.")
        known = np.nan if structure.known is None else structure.known
        name = structure.name or f"alpha_{i + 1}"
        parameters.append(NoiseParameter(name, None, known, BQ, BR, BS))
    return parameters


def check_parameters(parameters: list[NoiseParameter]) -> None:
    """Refuse too many parameters, none to estimate, and names that cannot be told apart."""
    if len(parameters) > MAX_PARAMETERS:
        raise SpecError(
            f"noise: {len(parameters)} parameters are past the limit of {MAX_PARAMETERS}. "
            'Use "diagonal", or list only the entries that matter.'
        )
    if not any(np.isnan(parameter.known) for parameter in parameters):
        raise SpecError("noise: every parameter is known. Remove `known` from those to estimate.")
    check_unique([parameter.name for parameter in parameters], "noise")


def check_unique(names: list[str], field: str) -> None:
    for i, name in enumerate(names):
        if name in names[:i]:
            raise SpecError(f"{field}: the name {name!r} stands twice. Give each its own name.")


def _spell(
    pattern: Pattern, letter: str, entries: Entries
) -> Iterator[tuple[str, str | None, Floats]]:
    size = len(entries.names)
    if pattern == "scalar":
        yield letter, entries.units[0] if len(set(entries.units)) == 1 else None, np.eye(size)
        return
    for row in range(size):
        for column in range(row, size if pattern == "full" else row + 1):
            matrix = np.zeros((size, size))
            matrix[row, column] = matrix[column, row] = 1.0
            if row == column:
                yield entries.names[row], entries.units[row], matrix
            else:
                yield f"{letter}_{row + 1}_{column + 1}", None, matrix


def _cross(rows: list[list[float]] | None, shape: tuple[int, int], field: str) -> Floats | None:
    if rows is None:
        return None
    matrix = np.array(rows)
    if matrix.shape != shape:
        raise SpecError(
            f"{field}: has shape {matrix.shape}, but needs {shape}. "
            "Give it as many rows as Q has, and as many columns as R."
        )
    return matrix if matrix.any() else None


def _square(rows: list[list[float]] | None, zero: Floats, field: str, per: str) -> Floats:
    if rows is None:
        return zero
    matrix = np.array(rows)
    if matrix.shape != zero.shape:
        raise SpecError(
            f"{field}: has shape {matrix.shape}, but needs {zero.shape}. "
            f"Give one row and column per {per}."
        )
    # Forgive the round-off of a product such as E @ Q @ E.T, and nothing more.
    deviation = np.sqrt(np.abs(np.diag(matrix)))
    size = np.abs(matrix) + np.outer(deviation, deviation)
    if len(faulty := np.argwhere(np.abs(matrix - matrix.T) > 1e-10 * size)):
        i, j = faulty[0]
        raise SpecError(
            f"{field}: is not symmetric: entry [{i}][{j}] is {matrix[i, j]:g} and [{j}][{i}] is "
            f"{matrix[j, i]:g}. Write a covariance on both sides of the diagonal."
        )
    return symmetric(matrix)


def is_covariance(matrix: Floats) -> bool:
    """As nearly as one that was typed with few digits can be."""
    scaled = matrix / entry_sizes(matrix)
    lopsided = np.abs(scaled - scaled.T).max()
    return bool(lopsided <= _TYPED and np.linalg.eigvalsh(scaled)[0] >= -_TYPED)


def entry_sizes(covariance: Floats) -> Floats:
    """What to divide it by, so that its entries compare whatever their units."""
    std = np.sqrt(np.abs(covariance.diagonal()))
    std[std == 0] = std[std > 0].min(initial=1.0)
    return np.outer(std, std)


def check_covariance(
    matrix: Floats, field: str, sizes: list[int], each: str, error: type[MdmError] = SpecError
) -> None:
    """Refuse a filter's Q or R, unless it is one of these sizes and a covariance."""
    if matrix.shape not in [(size, size) for size in sizes]:
        wanted = " or ".join(f"{size}×{size}" for size in sizes)
        raise error(
            f"{field}: it is {'×'.join(map(str, matrix.shape))}, and must be {wanted}. "
            f"Give the matrix that your filter uses, with a row for each {each}."
        )
    if not is_covariance(matrix):
        raise error(
            f"{field}: this is no covariance. Give a symmetric matrix, with no negative variance "
            "and no correlation above 1."
        )
