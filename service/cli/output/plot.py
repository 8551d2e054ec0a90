"""The pictures of `--plot`: the signal, how well the model suits, and how the estimates settle."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from mdm_core import Batch, Estimate, Estimator, Filtered, MdmError, Parameter, Shape, Spec
from service.cli.output import allan
from service.cli.output.summary import is_absent
from service.cli.work.files import note, progress
from service.cli.work.spool import Spool
from service.readers.table.batches import joined, rows_of
from service.records.overview import overview
from service.records.scores import filter_batch

_POINTS, _POINTS_OF_AUTO = 80, 25  # choosing terms anew at each point takes time
_MOST_PANELS = 24  # of each kind
_MOST_READINGS = 3_000_000  # to smooth, which takes memory as a fit does not
_LINES = ("r", "q", "correlated", "flicker", "quantization", "white_fm", "random_walk_fm", "drift")

Panel = Callable[[Axes], None]


class Section(NamedTuple):
    title: str
    panels: list[Panel]
    inches: float  # the height of a row
    widths: tuple[int, ...] = (1, 1, 1)  # of a row's panels
    one_legend: bool = True


def draw_run(path: Path, spec: Spec, batch: Batch, run: Filtered) -> None:
    _save(path, [_signal(spec, batch, run)])


def draw_fit(path: Path, spec: Spec, estimate: Estimate, spool: Spool) -> None:
    """A part that this record cannot give costs neither the rest nor the fit."""
    parts = {
        "smoothed signal": _smoothed,
        "Allan deviation": _deviations,
        "residues": _residues,
        "estimates over time": _courses,
    }
    sections = []
    for name, part in parts.items():
        try:
            sections.append(part(spec, estimate, spool))
        except MdmError as error:
            note(f"The plot has no {name}. {error}")
    _save(path, [section for section in sections if section.panels])


def _save(path: Path, sections: list[Section]) -> None:
    shown = [section.panels[:_MOST_PANELS] for section in sections]
    rows = [-(-len(panels) // len(s.widths)) for s, panels in zip(sections, shown, strict=True)]
    heights = [count * s.inches + 0.4 for s, count in zip(sections, rows, strict=True)] or [1]
    figure = Figure(figsize=(12, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    for k, (section, panels) in enumerate(zip(sections, shown, strict=True)):
        part, widths = figure.add_subfigure(grid[k]), section.widths[: len(panels)]
        part.suptitle(section.title, fontweight="bold")
        cells = part.add_gridspec(rows[k], len(widths), width_ratios=widths)
        for position, panel in enumerate(panels):
            axes = part.add_subplot(cells[position])
            panel(axes)
            axes.grid(alpha=0.3)
            axes.title.set_parse_math(False)  # a user's name stays text, dollar signs and all
            if position == 0 or not section.one_legend:
                axes.legend(fontsize="small", loc="best")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=110)
    note(f"The plot is in {path}.")


def _smoothed(spec: Spec, estimate: Estimate, spool: Spool) -> Section:
    batches, most = [], _MOST_READINGS // len(estimate.channels)
    for batch in spool:
        batches.append(batch)
        if sum(len(one.z) for one in batches) > most:
            note(f"The plot's signal is that of the first {most:,} rows.")
            break
    batch = rows_of(joined(batches), slice(most))
    with progress("Smoothing", unit=" samples", unit_scale=True) as bar:
        run = filter_batch(spec, batch, estimate=estimate, on_progress=bar.update)
    return _signal(spec, batch, run)


def _signal(spec: Spec, batch: Batch, run: Filtered) -> Section:
    picture = overview(spec, batch, run)
    panels: list[Panel] = [
        partial(_draw_signal, channel[view], title, picture["axis"])
        for channel in picture["channels"]
        for view, title in (("whole", channel["name"]), ("close_up", "close up"))
    ]
    return Section("Readings and smoothed signal", panels, 3.2 if len(panels) < 6 else 2.2, (5, 2))


def _draw_signal(points: dict[str, list[Any]], title: str, axis: str, axes: Axes) -> None:
    names = ("x", "readings", "outliers", "signal", "low", "high")
    x, readings, outliers, signal, low, high = (np.array(points[n], dtype=float) for n in names)
    axes.plot(x, readings, ".", color="0.6", markersize=3, label="readings")
    axes.plot(x, signal, color="C0", linewidth=1.3, label="smoothed, with its 95% band")
    least, most = axes.set_ylim(axes.get_ylim())  # neither a spike nor a gap's band may set them
    axes.fill_between(x, low, high, color="C0", alpha=0.3, linewidth=0, zorder=2)
    if not np.isnan(outliers).all():
        at_edge = np.clip(outliers, least, most)
        axes.plot(x, at_edge, "x", color="C3", markersize=5, clip_on=False, label="outliers")
    if points["jumps"]:
        axes.vlines(points["jumps"], least, most, "C1", "--", label="jumps", lw=0.9, zorder=1)
    axes.set(title=title, xlabel=axis)
    axes.locator_params(axis="x", nbins=5)


def _residues(_: Spec, estimate: Estimate, __: Spool) -> Section:
    panels: list[Panel] = [partial(_draw_shape, one) for one in estimate.shapes if one.histogram]
    return Section("Each noise's residues against the normal curve", panels, 2.6)


def _draw_shape(shape: Shape, axes: Axes) -> None:
    """On a logarithmic axis, where the tails show."""
    shares = np.array(shape.histogram)
    centres = (np.arange(len(shares)) - len(shares) // 2) / 2
    axes.bar(centres, shares, width=0.45, alpha=0.6, label="residues")
    axes.plot(centres, ndtr(centres + 0.25) - ndtr(centres - 0.25), color="black", label="normal")
    axes.set(title=shape.name, xlabel="standard deviations", ylabel="share", yscale="log")
    axes.set_ylim(shares[shares > 0].min() / 3, 1)


def _deviations(spec: Spec, estimate: Estimate, spool: Spool) -> Section:
    if spec.model.preset is None:
        curves = allan.curves(spec, estimate, spool, _MOST_PANELS)
    else:
        curves = estimate.allan()["channels"]
    panels: list[Panel] = [partial(_draw_deviation, curve) for curve in curves if curve["tau"]]
    if not panels:
        raise MdmError("It needs more samples, evenly spaced.")
    return Section("Allan deviation", panels, 3.6, one_legend=False)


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


def _courses(spec: Spec, estimate: Estimate, spool: Spool) -> Section:
    try:
        Estimator(spec)
    except MdmError:  # only a whole record can make its choices, so a stream is given them
        spec = Spec.parse(estimate.pinned or spec)
    history = _history(spec, spool)
    panels: list[Panel] = [
        partial(_draw_parameter, k, final, history)
        for k, streamed in enumerate(history[-1].parameters)
        for final in estimate.parameters
        if final.name == streamed.name and not is_absent(final, estimate)
    ]
    return Section("Estimates as the samples arrive", panels, 2.2)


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
