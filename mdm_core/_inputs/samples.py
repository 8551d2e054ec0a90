"""A batch checked against a model, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Fields, Floats, Ints
from mdm_core._errors import BatchError
from mdm_core._inputs.batch import Batch
from mdm_core._inputs.extra_states import check_own_matrices
from mdm_core._inputs.floats import to_floats, to_padded
from mdm_core._inputs.labels import to_keys
from mdm_core._inputs.model import Model
from mdm_core._inputs.spec import MAX_DIMENSION

MATRICES = ("F", "G", "E", "H", "D")
# The optional fields beside the matrices, and what stands in where some samples lack one.
_DEFAULTS = {"sigma": 1.0, "scale": 1.0, "track": 0, "row": 0, "source": 0}
_EXTRAS = {*MATRICES, *_DEFAULTS}


@dataclass(eq=False, slots=True)
class Samples:
    """N samples. Where their dimensions vary, z is padded with NaN and the rest with zeros."""

    z: Floats  # (N, m)
    u: Floats  # (N, k); k is 0 without a known input
    # (N,), since the sample before: seconds, or periods of a discrete model. NaN where unknown.
    interval: Floats
    matrices: dict[str, Floats]  # those that came with the samples, (N, rows, columns)
    sigma: Floats | None = None  # (N, m), by which each reading's noise is scaled
    scale: Floats | None = None  # (N,), by which both of a sample's noises are scaled
    track: Ints | None = None  # (N,), its serial number. A track's first interval is NaN
    row: Ints | None = None  # (N,), its place in a whole record, if that was asked for
    source: Ints | None = None  # (N,), the key of what each sample saw

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Any) -> Self:
        some = type(self)(self.z[rows], self.u[rows], self.interval[rows], {})
        for name, array in self.extras.items():
            some.set_extra(name, array[rows])
        return some

    @property
    def plain(self) -> bool:
        """Whether the spec's own matrices hold at every sample."""
        return not self.matrices and self.sigma is self.scale is None

    @property
    def bare(self) -> bool:
        """Whether there are no `extras`."""
        return self.plain and self.track is self.row is self.source is None

    @property
    def extras(self) -> Fields:
        """All but z, u and the intervals, by name."""
        if self.bare:
            return {}
        given = {name: array for name in _DEFAULTS if (array := getattr(self, name)) is not None}
        return self.matrices | given

    def set_extra(self, name: str, array: Floats) -> None:
        if name in MATRICES:
            self.matrices[name] = array
        else:
            setattr(self, name, array)

    @property
    def nbytes(self) -> int:
        """Nearly: it leaves out the fields with one entry for each sample."""
        matrices = sum(stack.nbytes for stack in self.matrices.values()) if self.matrices else 0
        return self.z.nbytes + self.u.nbytes + matrices

    def copy(self) -> Self:
        """Only z, u and the intervals are ever changed in place, so the rest are shared."""
        own = self.z.copy(), self.u.copy(), self.interval.copy()
        rest: Any = self.matrices, self.sigma, self.scale, self.track, self.row, self.source
        return type(self)(*own, *rest)

    def of_channels(self, channels: Ints) -> Self:
        sigma = None if self.sigma is None else self.sigma[:, channels]
        own = self.z.take(channels, 1), self.u, self.interval, self.matrices, sigma
        return type(self)(*own, self.scale, self.track, self.row, self.source)

    def fields(self) -> Fields:
        return {"z": self.z, "u": self.u, "interval": self.interval, **self.extras}

    @classmethod
    def from_fields(cls, stored: Fields) -> Self:
        samples = cls(stored["z"].copy(), stored["u"].copy(), stored["interval"].copy(), {})
        for name in filter(_EXTRAS.__contains__, stored):
            samples.set_extra(name, stored[name].copy())
        return samples


def read_samples(batch: Batch, model: Model) -> Samples:
    """Check a batch's numbers and shapes. The intervals are left for the timeline to fill."""
    matrices: dict[str, Floats] = {}
    shapes: dict[str, Ints] = {}
    if batch.F is batch.G is batch.E is batch.H is batch.D is None:
        z = _read_rows(batch.z, len(model.H))
    else:
        matrices, shapes = _read_matrices(batch, model)
        z = _read_own_rows(batch.z, model, shapes)
    for name, stack in matrices.items():
        _check_count(name, len(stack), len(z))
    if model.coordinates:
        _check_positions(z, model)
    u = _read_inputs(batch, model, len(z), shapes["G"][:, 1] if "G" in shapes else None)
    sigma = None if batch.sigma is None else _read_sigma(batch.sigma, z)
    scale = None if batch.scale is None else _read_scale(batch.scale, z)
    track = None if batch.track is None else to_keys(batch.track, len(z), "track")
    source = None if batch.source is None else to_keys(batch.source, len(z), "source")
    return Samples(z, u, np.empty(len(z)), matrices, sigma, scale, track, None, source)


def _check_positions(z: Floats, model: Model) -> None:
    if z.shape[1] != len(model.H):
        raise BatchError(
            f"z: with coordinates, every sample has the model's {len(model.H)} values."
        )
    if model.coordinates == "geodetic" and len(faulty := np.argwhere(abs(z[:, :2]) > (90, 360))):
        row, column = faulty[0]
        raise BatchError(
            f"z[{row}][{column}]: {z[row, column]:g} is not a {('latitude', 'longitude')[column]}. "
            "Send decimal degrees, latitude first, and null where there is no fix."
        )


def _read_sigma(value: Any, z: Floats) -> Floats:
    """Take one figure for the batch, for each sample or for each reading, in the shape of z."""
    sigma = to_floats(value, "sigma", missing=True)
    count, m = z.shape
    if sigma is not None and sigma.shape == (count,):
        sigma = sigma[:, None]
    elif (
        sigma is not None and sigma.ndim < 2 and (sigma.ndim == 0 or (count, m) == (1, len(sigma)))
    ):
        sigma = np.tile(sigma, (count, 1))
    if sigma is None or sigma.shape not in ((count, 1), (count, m)):
        raise BatchError(
            f"sigma: does not match the {count} samples of {m} readings. "
            "Give one figure for each sample, or one for each reading."
        )
    sigma = np.where(np.isnan(z), 1.0, sigma)
    if len(faulty := np.argwhere(~(sigma > 0))):
        raise BatchError(
            f"sigma[{faulty[0, 0]}]: is {sigma[tuple(faulty[0])]:g}, but a reading's accuracy "
            "figure must be above 0. Where the sensor reports none, send null for the reading."
        )
    return sigma


def _read_scale(value: Any, z: Floats) -> Floats:
    """A sample without readings may have NaN, which the timeline fills from the one before."""
    scale = to_floats(value, "scale", missing=True)
    if scale is None or scale.shape not in ((), (len(z),), (len(z), 1)):
        raise BatchError(
            f"scale: does not match the {len(z)} samples. Give one size for the batch, or one "
            "for each sample."
        )
    scale = scale.reshape(-1) if scale.ndim else np.full(len(z), scale)
    unusable = ~(scale > 0)
    if len(faulty := np.flatnonzero(unusable & ~np.isnan(z).all(axis=1))):
        raise BatchError(
            f"scale[{faulty[0]}]: is {scale[faulty[0]]:g}, but a size must be above 0. "
            "Where none is known, send null for the sample's readings too."
        )
    return np.where(unusable, np.nan, scale)


def _check_count(field: str, count: int, samples: int) -> None:
    if count != samples:
        raise BatchError(f"{field}: has {count} entries for {samples} samples. Give one for each.")


def _read_rows(value: Any, m: int) -> Floats:
    z = to_floats(value, "z", missing=True)
    if z is None:
        raise BatchError(
            f"z: its rows differ in length. Give {m} values in each, with null for a missing one."
        )
    if z.ndim == 2 and z.shape[1] == m:
        return z
    if (z.ndim < 2 and (m == 1 or z.size == m)) or z.shape == (0,):
        return z.reshape(-1, m)
    raise BatchError(
        f"z: has shape {z.shape}, but the model has {m} channels. "
        f"Give one row of {m} values per sample, with null where one is missing."
    )


def _read_own_rows(value: Any, model: Model, shapes: dict[str, Ints]) -> Floats:
    """With its own H and D, a sample may have any number of measurements."""
    m = len(model.H)
    heights = {name: shapes[name][:, 0] for name in "HD" if name in shapes}
    if all((height == m).all() for height in heights.values()):
        return _read_rows(value, m)
    if len(heights) < 2:
        (name,) = heights
        raise BatchError(
            f"{name}: has other than the model's {m} rows. Send both H and D with a sample "
            "whose number of measurements differs, or mark missing channels with null."
        )
    _check_count("D", len(heights["D"]), len(heights["H"]))
    flat = to_floats(value, "z", missing=True)
    if flat is not None and flat.ndim < 2:
        value = flat.reshape((1, -1) if len(heights["H"]) == 1 else (-1, 1))
    z, widths = to_padded(value, "z", 1, MAX_DIMENSION, np.nan)
    _check_count("H", len(heights["H"]), len(z))
    for name, height in heights.items():
        _check_equal(name, "rows", height, widths[:, 0], "one per value in that sample's z")
    return z


def _read_matrices(batch: Batch, model: Model) -> tuple[dict[str, Floats], dict[str, Ints]]:
    n = len(model.states)
    wanted = {  # rows and columns; None where they may vary
        "F": (n, n),
        "G": (n, None),
        "E": (n, model.E.shape[1] - model.correlated_states),
        "H": (None, n),
        "D": (None, model.D.shape[1]),
    }
    matrices, shapes = {}, {}
    for name in MATRICES:
        if (value := getattr(batch, name)) is None:
            continue
        if name == "D" and model.coordinates == "polar":
            raise BatchError("D: polar coordinates supply their own. Leave it out, or use sigma.")
        if name == "F" and model.continuous:
            raise BatchError("F: a continuous model derives F from A and t. Send t instead.")
        stack, shape = to_padded(value, name, 2, MAX_DIMENSION, 0.0)
        rows, columns = wanted[name]
        # A sample with no measurements, or no inputs, may write its matrix as [].
        given = shape.all(axis=1) | (None not in wanted[name])
        for axis, (what, size) in enumerate([("rows", rows), ("columns", columns)]):
            if size is not None:
                sizes = np.where(given, shape[:, axis], size)
                _check_equal(name, what, sizes, size, "as in the spec's model")
        full = (rows or stack.shape[1], columns or stack.shape[2])
        matrices[name], shapes[name] = _padded(stack, full, 0.0), shape
    check_own_matrices(model, {name: stack.shape[1:] for name, stack in matrices.items()})
    return matrices, shapes


def _check_equal(field: str, what: str, sizes: Ints, wanted: Any, why: str) -> None:
    if len(faulty := np.flatnonzero(sizes != wanted)):
        k = faulty[0]
        size = np.broadcast_to(wanted, sizes.shape)[k]
        raise BatchError(f"{field}[{k}]: has {sizes[k]} {what}, but needs {size}, {why}.")


def _read_inputs(batch: Batch, model: Model, count: int, widths: Ints | None) -> Floats:
    """`widths` holds each sample's number of inputs, where the samples bring their own G."""
    k = model.G.shape[1] if widths is None else int(widths.max(initial=0))
    if model.unknown_input or not k or not count:
        if batch.u is not None and count and (model.unknown_input or widths is None):
            cause = 'its input is "unknown"' if model.unknown_input else "it has no G"
            raise BatchError(
                f"u: the model takes none, as {cause}. Leave u out, or change the spec."
            )
        return np.empty((count, 0 if model.unknown_input else k))
    if batch.u is None:
        raise BatchError(
            "u: missing, and the model has G. Give one row of inputs per sample, "
            'or create the stream with "input": "unknown".'
        )
    flat = to_floats(batch.u, "u")
    if flat is not None and flat.ndim < 2:
        flat = flat.reshape((-1, 1) if k == 1 else (1, -1))
    if flat is not None and flat.shape == (count, k) and widths is None:
        return flat
    u, sizes = to_padded(batch.u if flat is None else flat, "u", 1, MAX_DIMENSION, 0.0)
    _check_count("u", len(u), count)
    _check_equal("u", "values", sizes[:, 0], k if widths is None else widths, "one per column of G")
    return u


def join_samples(pieces: Sequence[Samples], model: Model) -> Samples:
    """Put them end to end. Where a piece lacks a matrix that another has, it gets the model's.

    A piece that is alone is returned as it is.
    """
    if len(pieces) == 1 or (len(pieces) == 2 and not len(pieces[0])):
        return pieces[-1]
    z, u, interval, extras = zip(*[(s.z, s.u, s.interval, s.extras) for s in pieces], strict=True)
    if not any(extras):
        return Samples(np.concatenate(z), np.concatenate(u), np.concatenate(interval), {})
    whole = Samples(_stacked(z, np.nan), _stacked(u, 0.0), np.concatenate(interval), {})
    for name in sorted(set().union(*extras)):
        stacks = [piece.extras.get(name, _stand_in(name, piece, model)) for piece in pieces]
        whole.set_extra(name, _stacked(stacks, _DEFAULTS.get(name, 0.0)))
    return whole


def _stand_in(name: str, samples: Samples, model: Model) -> Floats:
    if name in MATRICES:
        return np.broadcast_to(own := getattr(model, name), (len(samples), *own.shape))
    return np.full(samples.z.shape if name == "sigma" else len(samples), _DEFAULTS[name])


def _stacked(stacks: Sequence[Floats], fill: float) -> Floats:
    if len(shapes := {stack.shape[1:] for stack in stacks}) > 1:
        stacks = [_padded(stack, tuple(map(max, *shapes)), fill) for stack in stacks]
    return np.concatenate(stacks)


def _padded(stack: Floats, shape: tuple[int, ...], fill: float) -> Floats:
    if stack.shape[1:] == shape:
        return stack
    padded = np.full((len(stack), *shape), fill)
    padded[tuple(map(slice, stack.shape))] = stack
    return padded
