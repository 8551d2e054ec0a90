"""The picture of `mdm fit --plot`: how well the model suits, and how the estimates settle."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mdm_core import Estimate, Estimator, ExportError, Parameter, Spec
from service.cli.output import allan
from service.cli.output.summary import is_absent
from service.cli.work.files import note, progress
from service.cli.work.spool import Spool
from service.readers.table.batches import rows_of

_POINTS, _POINTS_OF_AUTO = 80, 25  # choosing terms anew at each point takes time
_MOST_PANELS = 24  # of each kind
_LINES = ("r", "q", "correlated", "flicker", "quantization", "white_fm", "random_walk_fm", "drift")

Panel = Callable[[Axes], None]


def draw(path: Path, spec: Spec, estimate: Estimate, spool: Spool) -> None:
    deviations: list[Panel] = [partial(_draw_deviation, c) for c in _curves(spec, estimate, spool)]
    history = _history(spec, spool)
    courses: list[Panel] = [
        partial(_draw_parameter, k, parameter, history)
        for k, parameter in enumerate(estimate.parameters)
        if not is_absent(parameter, estimate)
    ]
    sections = [
        (title, panels[:_MOST_PANELS], inches)
        for title, panels, inches in (
            ("Allan deviation", deviations, 3.6),
            ("Estimates as the samples arrive", courses, 2.2),
        )
        if panels
    ]
    columns = min(max((len(panels) for _, panels, _ in sections), default=1), 3)
    heights = [-(-len(panels) // columns) * inches + 0.4 for _, panels, inches in sections]
    figure = Figure(figsize=(max(4.0 * columns, 9), sum(heights) or 1), layout="constrained")
    for k, (title, panels, _) in enumerate(sections):
        if k == 0:
            grid = figure.add_gridspec(len(sections), height_ratios=heights)
        part = figure.add_subfigure(grid[k])
        part.suptitle(title, fontweight="bold")
        for position, panel in enumerate(panels, 1):
            axes = part.add_subplot(-(-len(panels) // columns), min(columns, len(panels)), position)
            panel(axes)
            axes.grid(alpha=0.3)
            axes.title.set_parse_math(False)  # a user's name stays text, dollar signs and all
            if position == 1 or panels[0] in deviations:
                axes.legend(fontsize="small")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=110)


def _curves(spec: Spec, estimate: Estimate, spool: Spool) -> list[dict[str, Any]]:
    try:
        if spec.model.preset is None:
            curves = allan.curves(spec, estimate, spool, _MOST_PANELS)
        else:
            curves = estimate.allan()["channels"]
    except ExportError as error:
        note(f"The plot has no Allan deviation. {error}")
        return []
    if not any(curve["tau"] for curve in curves):
        note("The plot has no Allan deviation, which needs more samples, evenly spaced.")
    return [curve for curve in curves if curve["tau"]]


def _draw_deviation(curve: dict[str, Any], axes: Axes) -> None:
    tau, deviation = (np.array(curve[name], dtype=float) for name in ("tau", "deviation"))
    low, high = np.array(curve["interval"], dtype=float).reshape(-1, 2).T
    axes.fill_between(tau, low, high, alpha=0.25, linewidth=0)
    axes.plot(tau, deviation, "o", markersize=4, label="measured, with its 95% band")
    if curve.get("model") is not None:
        axes.plot(tau, curve["model"], color="black", linewidth=1.5, label="model")
    if curve.get("declared") is not None:
        axes.plot(tau, curve["declared"], ":", color="black", label="the spec's own terms")
    for name, line in (curve.get("terms") or {}).items():
        # A term keeps its colour from panel to panel.
        colour = f"C{_LINES.index(name) + 1}" if name in _LINES else "gray"
        axes.plot(tau, line, "--", color=colour, linewidth=1, label=name)
    if (deviation > 0).any():
        shown = deviation[deviation > 0]
        axes.set(xscale="log", yscale="log", ylim=(shown.min() / 5, shown.max() * 3))
    axes.set(title=curve["name"], xlabel="averaging time τ (s)")


def _history(spec: Spec, spool: Spool) -> list[Estimate]:
    """Replay the record as a stream would see it."""
    if spec.method == "weighted":
        spec = spec.model_copy(update={"method": "efficient"})
    estimator, history, done = Estimator(spec), [], 0
    points = _POINTS_OF_AUTO if "auto" in (spec.terms, spec.model.preset) else _POINTS
    stops = np.unique(np.linspace(0, spool.rows, points + 1).astype(int))[1:]
    with progress("Plotting", total=spool.rows, unit=" rows") as bar:
        for batch in spool:
            start = 0
            for stop in stops[(stops > done) & (stops <= done + len(batch.z))] - done:
                estimator.apply(rows_of(batch, slice(start, stop)))
                history.append(estimator.estimate())
                start = stop
            if start < len(batch.z):
                estimator.apply(rows_of(batch, slice(start, None)))
            done += len(batch.z)
            bar.update(len(batch.z))
    return history


def _draw_parameter(index: int, final: Parameter, history: list[Estimate], axes: Axes) -> None:
    samples = [estimate.samples for estimate in history]
    course = [estimate.parameters[index] for estimate in history]
    values = np.array([p.value for p in course], dtype=float)
    low, high = np.array([p.interval or (None, None) for p in course], dtype=float).T
    axes.fill_between(samples, low, high, alpha=0.25, linewidth=0, label="95% interval")
    axes.plot(samples, values, label="one pass")
    if final.value is None:
        axes.text(0.5, 0.5, "no estimate", transform=axes.transAxes, ha="center")
    else:
        axes.axhline(final.value, color="black", linestyle="--", linewidth=1, label="whole record")
        # The first intervals are so wide that they would flatten the rest.
        settled = len(course) // 8
        shown = np.concatenate([low[settled:], high[settled:], [final.value]])
        least, most = np.nanmin(shown), np.nanmax(shown)
        if most > least:
            axes.set_ylim(least - 0.1 * (most - least), most + 0.1 * (most - least))
    axes.set(title=final.name, xlabel="samples", ylabel=final.unit or "")
    axes.locator_params(axis="x", nbins=4)
