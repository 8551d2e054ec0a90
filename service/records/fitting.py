"""Fit a file's rows, or each group of them."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

from mdm_core import Batch, Counters, Estimate, MdmError, Spec, fit_batches

Rows = TypeVar("Rows")
Result = TypeVar("Result")


class Fitted(NamedTuple):
    estimate: Estimate
    counters: Counters
    notes: list[str]


def fit_rows(
    spec: Spec,
    batches: Iterable[Batch],
    *,
    flags: bool = False,
    on_pass: Callable[[], object] | None = None,
) -> Fitted:
    """`batches` is gone through again for each pass. With `flags`, notes name a command's."""
    estimate, counters = fit_batches(spec, lambda: batches, on_pass=on_pass)
    notes = []
    if dropped := counters.duplicates + counters.late:
        remedy = "--dt S and no --time" if flags else "dt=S and no time"
        notes.append(
            f"{dropped:,} of {counters.samples + dropped:,} rows repeat a time, and are left out. "
            f"If the rows are evenly spaced under coarse stamps, give {remedy}."
        )
    return Fitted(estimate, counters, notes)


def each_group(
    groups: Mapping[str, Rows], work: Callable[[str, Rows], Result]
) -> dict[str, Result | MdmError]:
    """A group that gives no result does not stop the rest. If none gives one, its error stands."""
    results: dict[str, Result | MdmError] = {}
    for group, rows in groups.items():
        try:
            results[group] = work(group, rows)
        except MdmError as error:
            results[group] = error
    errors = [result for result in results.values() if isinstance(result, MdmError)]
    if len(errors) == len(results):
        raise errors[0]
    return results
