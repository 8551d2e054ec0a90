"""The picture of `mdm fit --plot`: how the estimates settle, and how well the model suits."""

import json
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from mdm_core import Estimate, Estimator, ExportError, Parameter, Spec, export
from mdm_core._inputs.build import build_model
from service.cli.output.allan import AllanSums, integrates, model_deviation
from service.cli.work.files import progress
from service.cli.work.spool import Spool
from service.readers.table.batches import rows_of

_POINTS = 80
_COLUMNS = 4
_MOST_PANELS = 24  # of each kind


def draw(path: Path, spec: Spec, estimate: Estimate, spool: Spool) -> None:
    parameters, channels = estimate.parameters[:_MOST_PANELS], estimate.channels[:_MOST_PANELS]
    columns = min(max(len(parameters), len(channels)), _COLUMNS)
    upper, lower = -(-len(parameters) // columns), -(-len(channels) // columns)
    size = (max(4.0 * columns, 9), 2.6 * upper + 3.4 * lower + 0.8)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[2.6 * upper, 3.4 * lower])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    top.suptitle("Estimates as the samples arrive", fontweight="bold")
    bottom.suptitle("Allan deviation", fontweight="bold")
    history = _history(spec, spool)
    for k, parameter in enumerate(parameters):
        _draw_parameter(top.add_subplot(upper, columns, k + 1), k, parameter, history)
    _draw_deviations(bottom, lower, spec, estimate, spool)
    for part in (top, bottom):
        part.axes[0].legend(fontsize="small")
    for axes in [*top.axes, *bottom.axes]:
        axes.title.set_parse_math(False)  # a user's name stays text, dollar signs and all
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=110)


def _history(spec: Spec, spool: Spool) -> list[Estimate]:
    """Replay the record as a stream would see it."""
    if spec.method == "weighted":
        spec = spec.model_copy(update={"method": "efficient"})
    estimator, history, done = Estimator(spec), [], 0
    stops = np.unique(np.linspace(0, spool.rows, _POINTS + 1).astype(int))[1:]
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


def _draw_parameter(axes: Axes, index: int, final: Parameter, history: list[Estimate]) -> None:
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
    axes.grid(alpha=0.3)


def _draw_deviations(
    part: SubFigure, rows: int, spec: Spec, estimate: Estimate, spool: Spool
) -> None:
    model, dt = build_model(spec), estimate.dt or 1.0
    channels = estimate.channels[:_MOST_PANELS]
    step = np.eye(len(model.F)) + model.F * dt if model.continuous else model.F
    sums = [AllanSums(integrates(step, h)) for h in model.H[: len(channels)]]
    _feed(sums, spool, dt, model.full_turn)
    fitted = None
    with suppress(ExportError):  # without a complete model, the data stands alone
        fitted = json.loads(export(spec, estimate, "filterpy").text)
    for k, name in enumerate(channels):
        axes = part.add_subplot(rows, -(-len(channels) // rows), k + 1)
        tau, deviation = sums[k].deviation()
        axes.plot(tau, deviation, "o", markersize=4, label="data")
        if fitted and len(tau):
            F, Q, H, R = (np.array(fitted[letter]) for letter in "FQHR")
            octaves = max(int(np.ceil(np.log2(tau.max() / dt))), 0) + 1
            with np.errstate(all="ignore"):  # an unstable model overflows at long times
                axes.plot(*model_deviation(F, Q, H[k], R[k, k], dt, octaves), label="model")
        if (deviation > 0).any():
            axes.set(xscale="log", yscale="log")
        unit = "unit/s" if integrates(step, model.H[k]) else "unit"
        axes.set(title=name, xlabel="averaging time τ (s)", ylabel=unit)
        axes.grid(alpha=0.3)


def _feed(sums: list[AllanSums], spool: Spool, dt: float, periods: np.ndarray) -> None:
    done, origin = 0, None
    last = np.zeros(len(sums))  # of each angle, so that unwrapping goes on across batches
    for batch in spool:
        if batch.t is None:
            seconds = dt * np.arange(done, done + len(batch.z))
        else:
            origin = batch.t[0] if origin is None else origin
            seconds = (batch.t - origin) / 1e9
        done += len(batch.z)
        for k, channel in enumerate(sums):
            present = ~np.isnan(batch.z[:, k])
            readings = batch.z[present, k]
            if periods[k] and len(readings):
                readings = np.unwrap(np.append(last[k], readings), period=periods[k])[1:]
                last[k] = readings[-1]
            channel.add(seconds[present], readings)
