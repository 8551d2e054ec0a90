"""An estimate's `shapes`, and the findings that say whose the tails are."""

from collections.abc import Iterator, Sequence

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._gathered import Gathered
from mdm_core._inputs.model import Model
from mdm_core._results import Parameter, Shape
from mdm_core._shapes.cumulants import LEAST_KURTOSIS, Jackknife, find_cumulants
from mdm_core._shapes.student import degrees_of_freedom
from mdm_core._steps.parts import Part
from mdm_core._sums.monitor.monitor import Monitor
from mdm_core._sums.monitor.shape_sums import MAX_SOURCES
from mdm_core._sums.monitor.sources import source_parameters
from mdm_core._sums.unbounded.gate import LIMIT

# Less is not worth a sentence or a warning, however long the record.
NOTABLE_SKEWNESS, NOTABLE_KURTOSIS = 0.25, 0.4
_TELLING = 2.0  # an interval of the kurtosis that ends below this rules out Laplace's 3
_UNIFORM = -1.2  # its kurtosis


def describe_shapes(
    gathered: Gathered,
    model: Model,
    preset: str | None,
    parameters: Sequence[Parameter],
    complete: bool,
) -> tuple[tuple[Shape, ...], tuple[str, ...]]:
    """Return the shapes and their findings.

    Args:
        model, preset: those whose parameters the estimate gives.
        parameters: as estimated. One that is unknown has no shape either.
        complete: whether that model describes the readings, with no coloured term beside it.
    """
    tallies = gathered.shaping.get(str(preset), gathered.tallies)
    parts = [(tally.part, tally.monitor) for tally in tallies]
    found = {shape.name: shape for part in parts for shape in _of_part(*part, parameters)}
    shapes, findings = [], []
    for i in source_parameters(model):
        name = model.parameters[i].name
        shape = None if parameters[i].value is None else found.get(name)
        shapes.append(shape or Shape(name, None, None, None, None, None))
        findings.append(_in_words(shapes[-1], _whose(model, i)))
    if not complete:
        findings.append(
            "These shapes take all noise for white, so they may blame the wrong source."
        )
    return tuple(shapes), (*findings, *_caveats(gathered.plan.model, parts, gathered.oldest))


def _of_part(part: Part, monitor: Monitor, parameters: Sequence[Parameter]) -> Iterator[Shape]:
    if not monitor.shapes or len(monitor.shapes.sources) > MAX_SOURCES:
        return
    sums = monitor.shapes.closed()
    jackknife = Jackknife(sums)
    skewness, kurtosis = find_cumulants(sums, jackknife, _doubt(part, parameters)[sums.sources])
    if np.isnan(kurtosis).all():
        return
    freedom = degrees_of_freedom(sums, jackknife, kurtosis)
    for j, i in enumerate(sums.sources):
        total = sums.histogram[j].sum()
        yield Shape(
            part.model.parameters[i].name,
            *_figure(skewness[:, j]),
            *_figure(kurtosis[:, j]),
            float(freedom[j]) if freedom[j] > 0 else None,
            tuple((sums.histogram[j] / total).round(9).tolist()) if total else None,
        )


def _doubt(part: Part, parameters: Sequence[Parameter]) -> Floats:
    """With cross terms the estimate says what the sources are, so its error is theirs too.

    Returns:
        Each parameter's error, relative to the whole variance of the entries that it feeds.
    """
    if part.model.semidefinite.all():
        return np.zeros(len(part.parameters))
    own = [(parameters[i].value or 0.0, parameters[i].std_error or 0.0) for i in part.parameters]
    (value, error), feeds = np.transpose(own), part.model.joint.diagonal(axis1=1, axis2=2)
    return error * feeds.sum(axis=1) / ((feeds > 0) @ (value @ feeds))


def _figure(column: Floats) -> tuple[float | None, tuple[float, float] | None]:
    value, low, high = column.tolist()
    return (None, None) if np.isnan(value) else (value, (low, high))


def _whose(model: Model, i: int) -> str:
    name, slow = model.parameters[i].name, model.BQ.shape[1] - model.correlated_states
    if model.BQ[i, slow:].any():
        return f"The noise that drives {name}"
    if model.BQ[i].any():
        return f"The noise {name}" if model.BR[i].any() else f"The process noise ({name})"
    return f"The sensor's noise ({name})"


def _in_words(shape: Shape, whose: str) -> str:
    kurtosis, skewness = shape.excess_kurtosis, shape.skewness or 0.0
    if kurtosis is None or shape.excess_kurtosis_interval is None:
        return (
            f"{whose} has no shape to tell: too few readings show it, or a few wild ones hide it."
        )
    (low, high), traits = shape.excess_kurtosis_interval, []
    figure = f"excess kurtosis {kurtosis:.2f}, from {low:.2f} to {high:.2f}"
    if freedom := shape.degrees_of_freedom:
        traits.append(
            f"has heavy tails, like Student's t with {freedom:.2g} degrees of freedom ({figure})"
        )
    elif kurtosis > LEAST_KURTOSIS and _is_beyond(NOTABLE_KURTOSIS, kurtosis, (low, high)):
        traits.append(f"has {'heavy' if low > 0 else 'light'} tails ({figure})")
    if _is_beyond(NOTABLE_SKEWNESS, skewness, shape.skewness_interval or (0, 0)):
        traits.append(f"leans {'up' if skewness > 0 else 'down'}wards (skewness {skewness:.2f})")
    if not traits:
        verdict = "looks Gaussian" if low > _UNIFORM else "has no heavy tails"
        if high >= _TELLING:
            verdict = "cannot be told from Gaussian, nor from heavy-tailed"
        traits.append(f"{verdict} ({figure})")
    return f"{whose} {', and '.join(traits)}."


def _is_beyond(least: float, value: float, interval: tuple[float, float]) -> bool:
    """An interval that merely misses zero would blame one Gaussian source in twenty."""
    return abs(value) > least and max(interval[0], -interval[1]) > least / 2


def _caveats(model: Model, parts: Sequence[tuple[Part, Monitor]], oldest: float) -> Iterator[str]:
    left_out = [
        f"{count} of {model.channels[c]} (the latest at sample {latest})"
        for part, monitor in parts
        if monitor.shapes
        for c, (count, latest) in zip(part.channels, monitor.shapes.left_out.tolist(), strict=True)
        if latest > oldest
    ]
    if left_out:
        yield (
            f"The gate left readings beyond {LIMIT:g} standard deviations out of these shapes: "
            f"{', '.join(left_out)}. If they are real noise, the tails are heavier than this: "
            'set outliers to "keep".'
        )
    if any((monitor.scores["changed_at"] > oldest).any() for _, monitor in parts):
        yield "The size of the noise has changed, which also makes its tails look heavy."
    if any(monitor.shapes and len(monitor.shapes.sources) > MAX_SOURCES for _, monitor in parts):
        yield f"Shapes are found for at most {MAX_SOURCES} coupled sources. Merge some of them."
