"""Set filters side by side on one record: by their predictions, and against the truth if given."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mdm_core import Batch, Filtered, MdmError, Spec, run_filter
from service.records.degrees import to_metres

Floats = NDArray[np.float64]


class Score(NamedTuple):
    """Of one filter on one channel or true column. NaN where it has no such figure."""

    filter: str  # "readings", "current", "new", "filtered" or "smoothed"
    column: str
    rms_error: float
    nees: float  # the squared error over the filter's own variance; 1 is honest


class Scores(NamedTuple):
    prediction: list[Score]  # of each reading, from those before it
    truth: list[Score]

    def to_dict(self) -> dict[str, Any]:
        return {name: [row._asdict() for row in rows] for name, rows in self._asdict().items()}


def filter_batch(spec: Spec, batch: Batch, **options: Any) -> Filtered:
    fields = {name: getattr(batch, name) for name in Batch.__dataclass_fields__}
    return run_filter(spec, **fields, **options)


@np.errstate(all="ignore")
def score(
    spec: Spec,
    batch: Batch,
    own: Filtered,
    truths: Sequence[str] = (),
    on_progress: Callable[[int], object] | None = None,
) -> Scores:
    """Run plain filters with the spec's `current` values and the new ones, beside `own`.

    All are scored on the same rows: those where each has a figure, and for predictions, those
    whose reading `own` has not left out. `truths` names the columns of the batch's `truth`.
    """
    plain, runs = spec.model_copy(update={"outliers": "keep"}), {}
    given = {"current": spec.current and spec.current.model_dump()}
    if own.estimate and (spec.current or truths):
        given["new"] = own.estimate.filter and dict(own.estimate.filter)
    for name, noise in given.items():
        if noise:
            runs[name] = filter_batch(plain, batch, **noise, on_progress=on_progress)
    runs["filtered"] = own
    kept = np.where(own.rejected, np.nan, own.readings)
    errors = {name: (run.predicted - kept, run.predicted_std) for name, run in runs.items()}
    against = _against_truth(spec, batch, runs, truths) if truths else []
    return Scores(_rows(errors, own.channels), against)


def _against_truth(
    spec: Spec, batch: Batch, runs: dict[str, Filtered], names: Sequence[str]
) -> list[Score]:
    own, truth = runs["filtered"], batch.truth  # type: ignore[attr-defined]
    counts = {len(run.states) for run in runs.values()}
    of_states = counts == {len(names)} and not (spec.angles or spec.coordinates == "geodetic")
    if not of_states and len(names) != len(own.channels):
        raise MdmError(
            f"truth: has {len(names)} column(s). Give one for each channel "
            f"({', '.join(own.channels)}), or one for each state ({', '.join(own.states)})."
        )
    if spec.coordinates == "geodetic":
        truth = to_metres(own, batch.z, truth)
    turn = 360.0 if spec.angle_unit == "deg" else 2 * np.pi
    angles = [c for c, name in enumerate(own.channels) if {c, name} & set(spec.angles or ())]

    def errors(values: Floats) -> Floats:
        differences: Floats = values - truth
        differences[:, angles] = (differences[:, angles] + turn / 2) % turn - turn / 2
        return differences

    def figures(run: Filtered, kind: str) -> tuple[Floats, Floats]:
        field = kind if of_states else f"{kind}_signal"
        return errors(getattr(run, field)), getattr(run, f"{field}_std")

    found = {name: figures(run, "filtered") for name, run in runs.items()}
    rows = _rows(found | {"smoothed": figures(own, "smoothed")}, names)
    readings = _readings_of_states(own) if of_states else own.readings
    raw = _rows({"readings": (errors(readings), np.full_like(truth, np.nan))}, names)
    return sorted(raw + rows, key=lambda row: names.index(row.column))


def _readings_of_states(own: Filtered) -> Floats:
    """For each state, a channel that reads just that state, or else NaN."""
    readings = np.full_like(own.smoothed, np.nan)
    for c in range(len(own.channels)):
        if (state := state_read_by(own, c)) is not None:
            readings[:, state] = own.readings[:, c]
    return readings


def state_read_by(own: Filtered, channel: int) -> int | None:
    signal = own.smoothed_signal[:, channel]
    equal = (np.array_equal(signal, state, equal_nan=True) for state in own.smoothed.T)
    return next((state for state, same in enumerate(equal) if same), None)


def _rows(errors: dict[str, tuple[Floats, Floats]], columns: Sequence[str]) -> list[Score]:
    known = np.all([np.isfinite(error) & ~np.isinf(std) for error, std in errors.values()], axis=0)
    return [
        Score(name, column, _mean(error[rows, c] ** 2) ** 0.5, _mean((error / std)[rows, c] ** 2))
        for c, (column, rows) in enumerate(zip(columns, known.T, strict=True))
        for name, (error, std) in errors.items()
        if rows.any()
    ]


def _mean(values: Floats) -> float:
    return float(values.mean())
