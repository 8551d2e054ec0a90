"""One curve of mean square residues, and fits to it of one set of terms at a time."""

from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, chi_square
from mdm_core._sums.octaves.octaves import Curve
from mdm_core._terms import shapes
from mdm_core._terms.scatter import relative_covariance
from mdm_core._terms.solver import Target, fit_curve, inverse_root

# How far χ² may stray, as a normal deviate. Slack widens every interval, so a right model must
# hardly ever be given any.
_Z_EXACT, _Z_WITH_SLACK = 4.0, 3.0
_FEW = 50  # residues


class Fit(NamedTuple):
    amounts: dict[str, float]  # per sample, by kind of noise; cycles are "cycle 0", "cycle 1", …
    time: float  # of the correlated noise
    filtered: int | None  # octaves left to the sensor's filter; None without `low_pass`
    fitted: Floats  # (J,)
    deviance: float
    misfit: float  # χ²
    freedom: int
    slack: float

    @property
    def fits(self) -> bool:
        freedom, z = max(self.freedom, 1), _Z_WITH_SLACK if self.slack else _Z_EXACT
        return bool(self.misfit < freedom * chi_square(z, (2 / freedom) ** 0.5))


class Problem:
    """The curve is scaled to start at 1, so that no unit can overflow its squares."""

    def __init__(self, curve: Curve, time: float | None, cycles: tuple[float, ...]) -> None:
        """
        Args:
            time: of the correlated noise, if it is known.
            cycles: known periods, in samples.
        """
        self.scale = float(curve.variance[curve.variance > 0][0])
        self.curve = curve._replace(variance=curve.variance / self.scale)
        self.time, self.m = time, curve.m
        self._bridged = curve.excess * shapes.tabulated("white", curve.order)[curve.octave]
        gains = shapes.cycle_gain(1 / np.array(cycles), curve.order, self.m)
        self.cycles = {f"cycle {i}": period for i, period in enumerate(cycles)}
        self._columns = {(kind, 0.0): gain for kind, gain in zip(self.cycles, gains, strict=True)}
        self._table: Floats | None = None
        self._targets: dict[float, Target] = {}
        self._fits: dict[tuple[object, ...], Fit] = {}
        # A long octave can come out near zero by chance, and must not get a huge weight for it.
        start = np.maximum(self.curve.variance, 1e-12).tolist()
        for j in range(1, len(start)):
            start[j] = max(start[j], start[j - 1] / (3 if curve.residues[j] < _FEW else 1000))
        self._start = np.array(start)
        self.covariance = np.diag(4 / (curve.residues + 1))

    def weigh_like(self, fit: Fit) -> None:
        """Take the octaves' covariance from this fit. It depends little on which."""
        self.covariance = relative_covariance(self.curve, fit.amounts, fit.time)
        # Under correlated weights the likelihood has false peaks, far below the longest octaves.
        unsure = (self.curve.residues < _FEW) & (fit.fitted > 0)
        self._start = np.where(unsure, np.maximum(fit.fitted, self._start), self._start)
        self._targets.clear()
        self._fits.clear()

    def target(self, slack: float) -> Target:
        if slack not in self._targets:
            whitener = whitener_of(self.covariance, slack)
            centre = 1 - self.covariance.diagonal()[::-1] / 9
            chance = 1 - slack**2 * (whitener**2).sum(axis=0)
            start = self._start[::-1].copy()
            excess = np.log(self.curve.variance[::-1] / start)
            self._targets[slack] = Target(excess, start, whitener, centre, chance)
        return self._targets[slack]

    def column(self, kind: str, time: float = 0.0) -> Floats:
        """(J,): the curve of one unit of a kind of noise."""
        key = kind, time * (kind == "correlated")
        if key not in self._columns:
            # How much worse than white noise it is bridged by interpolation.
            rough = 0.0 if shapes.power_of(kind) else shapes.tabulated(kind, 2, key[1])[0] / 6
            column = shapes.tabulated(kind, self.curve.order, key[1])[self.curve.octave]
            self._columns[key] = column + self._bridged * rough
        return self._columns[key]

    def table(self) -> Floats:
        """(time constants, J), with the octaves reversed for the solver."""
        if self._table is None:
            order, octave = self.curve.order, self.curve.octave
            size, rows = -(-(int(octave[-1]) + 1) // 8) * 8, (int(octave[-1]) + 6) * shapes.STEPS
            table = shapes.correlated_table(order, size)[:rows, octave[::-1]]
            if self._bridged.any():
                table += shapes.correlated_table(2, size)[:rows, :1] / 6 * self._bridged[::-1]
            self._table = np.ascontiguousarray(table)
        return self._table

    def kept(self, filtered: int | None) -> int:
        return len(self.m) - int(self.curve.octave.searchsorted(filtered) if filtered else 0)

    def fit(self, kinds: list[str], slack: float, filtered: int | None = None) -> Fit:
        """Beyond its memory, a sensor's filter looks like quantization noise of either sign."""
        kinds = [*self.cycles, *kinds]
        if filtered is not None and "quantization" not in kinds:
            kinds.append("quantization")
        kinds.sort(key="correlated".__eq__)
        key = *kinds, slack, filtered
        if key not in self._fits:
            self._fits[key] = self._solve(kinds, slack, filtered)
        return self._fits[key]

    def _solve(self, kinds: list[str], slack: float, filtered: int | None) -> Fit:
        searched = kinds[-1] == "correlated" and self.time is None
        time = self.time or 0.0
        names = [*kinds[:-1], "white"] if searched else kinds  # the table fills that place
        columns = np.array([self.column(kind, time)[::-1] for kind in names])
        table = self.table() if searched else columns[:0]
        signed = -1 if filtered is None else kinds.index("quantization")
        kept = self.kept(filtered)
        coarse = 4 if slack >= 0.1 else 1  # so much slack leaves the time constant vague
        deviance, misfit, row, amounts, fitted = fit_curve(
            self.target(slack), columns, kept, signed, table, (2 * shapes.STEPS, coarse)
        )
        return Fit(
            dict(zip(kinds, amounts.tolist(), strict=True)),
            shapes.time_at(row) if searched else time,
            filtered,
            fitted[::-1],
            deviance,
            misfit,
            kept - int(np.count_nonzero(amounts)) - searched,
            slack,
        )


def whitener_of(covariance: Floats, slack: float) -> Floats:
    """For the solver, whose octaves run from the longest."""
    widened = covariance[::-1, ::-1] + slack**2 * np.eye(len(covariance))
    return inverse_root(widened)
