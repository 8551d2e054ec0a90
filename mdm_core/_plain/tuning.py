"""From an estimate's noise to the Q and R that serve a plain filter best."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdm_core._arrays import Floats, weighted_total
from mdm_core._gathered import Gathered
from mdm_core._inputs.catalogue import MOTIONS, PRESETS, highest_order
from mdm_core._inputs.model import Model
from mdm_core._inputs.presets import of_label
from mdm_core._inputs.terms import correlation_times, is_linear, wander_of, why_no_octaves
from mdm_core._plain import choice, spectrum
from mdm_core._plain.matrices import jump_noise, regular, state_noise
from mdm_core._plain.steady import Motion, Power, grid_for
from mdm_core._results import FilterNoise, Mean
from mdm_core._steps.discretise import move_over
from mdm_core._terms.results import ChannelNoise, NoFit


class Found(NamedTuple):
    """What an estimator has found."""

    model: Model
    preset: str | None
    alpha: Floats  # as a filter should have it
    covariance: Floats  # of its estimate
    means: Sequence[Mean]

    def of_channel(self, channel: int) -> dict[str, float]:
        """The parameters and means of one channel, by their names without its label."""
        values = {p.name: value for p, value in zip(self.model.parameters, self.alpha, strict=True)}
        values |= {mean.name: mean.value or 0.0 for mean in self.means}
        return of_label(values, self.model.channels, channel)


class Tuning:
    """The white model's own values, with the jumps added, unless the readings call for others.

    Attributes:
        steady: whether a filter settles, so that its errors can be worked out.
        coloured: whether other values were chosen, so that it matters whose the slow variation is.
        shortfall: with "auto", the RMS error of its predictions over that with one more state.
    """

    def __init__(
        self,
        gathered: Gathered,
        found: Found,
        R: Floats,
        terms: Sequence[ChannelNoise | NoFit] | None,
    ) -> None:
        """`terms` are given where the recursion's values will not do."""
        self._gathered, self._found, self._spec = gathered, found, gathered.plan.spec
        model, thinning, steps = found.model, self._spec.thinning or 1, gathered.timeline["steps"]
        self.wander, self.tracks = wander_of(self._spec), gathered.timeline.tracks
        self.step = gathered.evidence.period or 1.0  # seconds in a sample
        self.samples = min(steps, gathered.plan.half_life or np.inf)
        polar = model.coordinates == "polar"
        self.steady = gathered.is_described and not (model.unknown_input or polar)
        self.coloured, self.shortfall = False, 1.0
        self.R = thinning * regular(model, R, found.covariance)
        self.jump_Q = np.zeros((len(model.states),) * 2)  # per sample
        if gathered.follows_jumps and gathered.jumps.squares.any():
            self.jump_Q = jump_noise(model, gathered.jumps.squares, self.step)
        self._factor = 1.0  # on the model's Q and the jumps'
        # By channel, the intensities that replace both, and the power that they were chosen for.
        self._axes: dict[int, tuple[Floats, Power]] = {}
        if thinning > 1 or not self.steady:
            return
        if found.preset and not why_no_octaves(self._spec):
            for c, fit in enumerate(terms or [None] * len(R)):
                self._choose_axis(c, fit if isinstance(fit, ChannelNoise) else None)
        elif model.correlated_states:
            self._choose_whole()

    def over(self, dt: float, Q: Floats) -> FilterNoise:
        """For this interval, over which the white model has that Q."""
        Q = self._factor * (Q + self.jump_Q * (dt / self.step))
        for c, (intensities, _) in self._axes.items():
            order = len(intensities)
            own = slice(c * order, (c + 1) * order)
            Q[own, own] = weighted_total(intensities, choice.axis_moves(order, dt).Q)
        return FilterNoise(Q=Q, R=self.R)

    @property
    def per_sample(self) -> FilterNoise:
        return self.over(self.step, state_noise(self._found.model, self._found.alpha, self.step))

    @cached_property
    def read(self) -> Floats:
        """The share of samples that have each channel."""
        seen = (self._spec.thinning or 1) * self._gathered.readings["seen"]
        return np.clip(seen / max(self._gathered.timeline["steps"], 1), 1e-6, 1.0)

    def spread_out(self, R: Floats) -> Floats:
        """To a slow filter, a reading at every tenth sample is like one with ten times the R."""
        return R / np.sqrt(np.outer(self.read, self.read))

    @cached_property
    def motion(self) -> Motion:
        model, n = self._found.model, len(self._found.model.states)
        F = move_over(model.F[:n, :n], self.step).F if model.continuous else model.F[:n, :n]
        return Motion(F, model.H[:, :n], grid_for(F))

    @cached_property
    def power(self) -> Power:
        """What any filter faces."""
        white = self.per_sample
        power = self.motion.power(white["Q"], self.spread_out(white["R"]))
        for c, (_, own) in self._axes.items():
            power.signal[:, c, c], power.sensor[:, c, c] = (part[:, 0, 0] for part in own)
        return power

    def _choose_axis(self, c: int, fit: ChannelNoise | None) -> None:
        """For one channel of a preset."""
        preset, signal = PRESETS[str(self._found.preset)], self.wander == "signal"
        drift = self._found.of_channel(c).get("drift", 0.0) if self._found.means else 0.0
        drift = fit.drift.value if fit and fit.drift else drift
        misfit = bool(fit and (fit.quality != "good" or fit.terms or fit.cycles))
        stated = bool(self._found.model.correlated_states or drift)
        # The model leaves these out of its noise, but a plain filter has to follow them.
        unmodelled = signal and bool(preset.still or self._spec.periods)
        if not (misfit or stated or unmodelled or (fit and self._gathered.jumps.count[c])):
            return
        ladder = choice.ladder_of(str(self._found.preset))
        chosen = self._by_measure(c, ladder, preset.order) if signal else None
        # Terms that were fitted only to explain a failure would take the signal for noise.
        fit = None if signal and is_linear(self._spec) else fit
        if not chosen and ((fit and misfit) or stated):
            chosen = self._by_terms(c, ladder, fit, drift)
        if chosen and 0 < chosen.scale < np.inf:
            (rung, scale, power), self.coloured = chosen, self.coloured or misfit or stated
            per_second = scale / self.step ** (2 * np.arange(preset.order) + 1)
            self._axes[c] = ladder.intensities[rung] * per_second * (rung >= 0), power
            self.R[c, c] = scale * self.read[c]

    def _by_measure(self, c: int, ladder: choice.Ladder, order: int) -> choice.Chosen | None:
        gathered, asked = self._gathered, str(self._spec.model.preset)
        if not (octaves := gathered.evidence.octaves) or gathered.irregular:
            return None
        orders, jumps = range(order, highest_order(asked) + 2), gathered.jumps.squares[:, c]
        if not octaves[c].curve(orders[-1]).variance.any():
            return None
        measured = spectrum.Measured(octaves[c], orders)
        chosen = choice.follow_signal(ladder, measured, jumps, self.read[c])
        if chosen and asked == "auto" and order < len(MOTIONS):
            both = ladder, choice.ladder_of(MOTIONS[order])
            own, richer = (choice.innovations(one, measured, jumps).min() for one in both)
            self.shortfall = max(self.shortfall, np.sqrt(own / richer))
        return chosen

    def _by_terms(
        self, c: int, ladder: choice.Ladder, fit: ChannelNoise | None, drift: float
    ) -> choice.Chosen:
        preset, values = PRESETS[str(self._found.preset)], self._found.of_channel(c)
        if fit and not self._found.model.correlated_states:
            values = {name: max(v.value, v.std_error / 2) for name, v in fit.parameters.items()}
            terms = spectrum.of_terms(fit)
        else:
            terms = spectrum.Colours(self._correlated()[:, c])
        order, intensities = preset.order, np.zeros(preset.order)  # with time in samples
        for noise, state in preset.noises.items():
            intensities[state] = values.get(noise, 0.0) * self.step ** (2 * state + 1)
        Q = weighted_total(intensities, choice.axis_moves(order, 1.0).Q)
        Q += choice.axis_jumps(self._gathered.jumps.squares[:, c], order)
        power = ladder.filters.motion.power(Q, np.array([[values["r"] / self.read[c]]]))
        power = self._share(power, terms.slow[:, None])
        power.signal[:, 0, 0] += terms.signal
        power.sensor[:, 0, 0] += terms.sensor
        if self.wander == "signal" or not preset.at_rest:
            power.signal[:, 0, 0] += spectrum.ramp(drift * self.step**order, order)
        if power.signal.any():
            real = Q if self.wander == "sensor" else None
            return choice.Chosen(*choice.least_error(ladder.filters, power, real), power)
        # With nothing to follow, a filter has no Q and no rung. It averages all the readings,
        # and claims R over their number.
        rung = np.abs(np.log(ladder.memory / (self.samples / 2))).argmin()
        error, claimed = ladder.filters.error(power)[rung, 0], ladder.filters.claimed[rung, 0]
        return choice.Chosen(-1, float(2 * error / claimed), power)

    def _correlated(self) -> Floats:
        """(f, m): the power of the noise that the model has further states for."""
        model, grid = self._found.model, self.motion.grid
        slow = np.zeros((len(grid.f), len(model.H)))
        times = correlation_times(self._spec, len(model.H))
        for c, time in enumerate(times if model.correlated_states else ()):
            variance = self._found.of_channel(c)["correlated"]
            slow[:, c] = spectrum.correlated(grid, variance, (time or 0.0) / self.step)
        return slow

    def _share(self, power: Power, slow: Floats) -> Power:
        """Add the slow variation, (f, m), to whoever's it is."""
        slow = slow[:, :, None] * np.eye(slow.shape[1])
        return power._replace(**{self.wander: getattr(power, self.wander) + slow})

    def _choose_whole(self) -> None:
        """For any model with correlated noise."""
        self.coloured, self.power = True, self._share(self.power, self._correlated())
        Q, R = self.per_sample["Q"], self.spread_out(self.R)
        if not Q.any():  # the filter averages all the readings, so the slowest noise counts
            self.R = self.R + np.diag(self._correlated()[0] / self.motion.grid.width[0])
            return
        real = Q if self.wander == "sensor" else None
        on_Q, on_R, *added = factors = choice.choose_factors(self.motion, Q, R, self.power, real)
        if np.isfinite(factors).all() and on_R > 0:
            self._factor, self.R = on_Q, on_R * self.R + np.diag(added * self.read)
