"""From an estimate's noise to the Q and R that serve a plain filter best."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._gathered import Gathered
from mdm_core._inputs.catalogue import MOTIONS, PRESETS, highest_order
from mdm_core._inputs.model import Model
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.terms import correlation_times, is_linear, wander_of, why_no_octaves
from mdm_core._plain import choice, spectrum
from mdm_core._plain.jumps import Jumps
from mdm_core._plain.matrices import Values, regular, state_noise
from mdm_core._plain.steady import Motion, Power, grid_for
from mdm_core._results import FilterNoise, Mean
from mdm_core._steps.discretise import discretise
from mdm_core._terms.results import ChannelNoise, NoFit


class Tuning:
    """The white model's own values, with the jumps added, unless the readings call for others.

    Attributes:
        coloured: whether they did, so that it mattered whose the slow variation is.
        shortfall: with "auto", the RMS error of its predictions over that with one more state.
    """

    def __init__(
        self,
        gathered: Gathered,
        model: Model,
        values: Values,
        means: Sequence[Mean],
        terms: Sequence[ChannelNoise | NoFit] | None,
        preset: str | None,
    ) -> None:
        self._gathered, self.model, self._values, self._preset = gathered, model, values, preset
        spec, (m, n) = gathered.plan.spec, (len(model.H), len(model.states))
        self.wander, thinning = wander_of(spec), spec.thinning or 1
        self.step = gathered.timeline.mean_interval() or 1.0  # seconds in a sample
        self.samples = min(gathered.timeline["steps"], gathered.plan.half_life or np.inf)
        self.tracks = gathered.timeline.tracks
        self.jumps, self.coloured, self.shortfall = Jumps(gathered), False, 1.0
        # Samples that bring their own matrices may have little to do with the spec's.
        varying = any(one.run.monitor.time_varying for one in gathered.outcomes)
        varying &= not gathered.timeline.only_scaled  # a common factor leaves the gains alone
        self.steady = not (model.unknown_input or model.coordinates == "polar")
        self.steady &= bool(preset) or not varying
        seen = thinning * gathered.readings["seen"] / max(gathered.timeline["steps"], 1)
        self.read = np.clip(seen, 1e-6, 1.0)  # the share of samples that have each channel
        self.R = thinning * regular(model, values)
        self.jump_Q = np.zeros((n, n))  # per sample
        self._factor = 1.0  # on the model's Q and the jumps'
        self._axes: dict[int, Floats] = {}  # a preset's intensities, where they replace both
        self.follows_jumps = thinning == 1 and (bool(preset) or not varying)
        if self.follows_jumps and self.jumps.squares.any():
            self.jump_Q = self.jumps.covariance(model, self.step)
        if thinning > 1 or not self.steady:
            return
        named = {mean.name: mean.value or 0.0 for mean in means}
        drifts = [named.get(name, 0.0) for name in labelled("drift", list(model.channels))]
        if preset and not why_no_octaves(spec):
            for c in range(m):
                fit = terms[c] if terms else None
                self._choose_axis(c, fit if isinstance(fit, ChannelNoise) else None, drifts[c])
        elif model.correlated_states:
            self._choose_whole()

    def over(self, dt: float) -> FilterNoise:
        """With the Q for this interval."""
        Q = state_noise(self.model, self._values.lifted, dt)
        Q = self._factor * (Q + self.jump_Q * (dt / self.step))
        for c, intensities in self._axes.items():
            order = len(intensities)
            own = slice(c * order, (c + 1) * order)
            Q[own, own] = np.tensordot(intensities, choice.axis_moves(order, dt).Q[0], 1)
        return FilterNoise(Q=(Q + Q.T) / 2, R=self.R)

    @cached_property
    def motion(self) -> Motion:
        model, n = self.model, len(self.model.states)
        F = model.F[:n, :n]
        if model.continuous:
            nothing = np.zeros((1, 1, n, n)), np.empty((1, n, 0))
            F = discretise(F, *nothing, np.array([self.step])).F[0]
        return Motion(F, model.H[:, :n], grid_for(F))

    def spread_out(self, R: Floats) -> Floats:
        """To a slow filter, a reading at every tenth sample is like one with ten times the R."""
        return R / np.sqrt(np.outer(self.read, self.read))

    @cached_property
    def power(self) -> Power:
        """What any filter faces. Each choice of other values first puts its own noise in here."""
        white = self.over(self.step)
        return self.motion.power(white["Q"], self.spread_out(white["R"]))

    def _choose_axis(self, c: int, fit: ChannelNoise | None, drift: float) -> None:
        """For one channel of a preset. `fit` is given where the recursion's values will not do."""
        preset, signal = PRESETS[str(self._preset)], self.wander == "signal"
        drift = fit.drift.value if fit and fit.drift else drift
        misfit = fit and (fit.quality != "good" or fit.terms or fit.cycles)
        slow = bool(misfit or self.model.correlated_states or drift)
        # The model leaves these out of its noise, but a plain filter has to follow them.
        unmodelled = signal and bool(preset.still or self._gathered.plan.spec.periods)
        if not (slow or unmodelled or (fit and self.jumps.rate[c])):
            return
        ladder, order = choice.ladder_of(str(self._preset)), preset.order
        found = self._by_measure(c, str(self._preset)) if signal else None
        if found and self._gathered.plan.spec.model.preset == "auto" and order < len(MOTIONS):
            richer = self._by_measure(c, MOTIONS[order]) or found
            self.shortfall = max(self.shortfall, np.sqrt(found.innovation / richer.innovation))
        # Terms that were fitted only to explain a failure would take the signal for noise.
        fit = None if signal and is_linear(self._gathered.plan.spec) else fit
        if not found and ((fit and misfit) or self.model.correlated_states or drift):
            found = self._by_terms(c, ladder, fit, drift)
        if not (found and 0 < found.scale < np.inf):
            return
        (rung, scale, power, _), self.coloured = found, self.coloured or slow
        self.power.signal[:, c, c], self.power.sensor[:, c, c] = (p[:, 0, 0] for p in power)
        per_second = scale / self.step ** (2 * np.arange(order) + 1)
        self._axes[c] = ladder.intensities[rung] * per_second * (rung >= 0)
        self.R[c, c] = scale * self.read[c]

    def _axis_jumps(self, c: int, order: int) -> Floats:
        """The Q of one sample that stands for them."""
        return np.diag(np.append(self.jumps.squares[:, c], 0.0)[:order])

    def _by_measure(self, c: int, preset: str) -> choice.Chosen | None:
        gathered, octaves = self._gathered, self._gathered.evidence.octaves
        if not octaves or gathered.irregular:
            return None
        order = PRESETS[preset].order
        orders = range(order, highest_order(str(gathered.plan.spec.model.preset)) + 2)
        if not octaves[c].curve(orders[-1]).variance.any():
            return None
        measured, jumps = spectrum.Measured(octaves[c], orders), self._axis_jumps(c, order)
        return choice.follow_signal(choice.ladder_of(preset), measured, jumps, self.read[c])

    def _by_terms(
        self, c: int, ladder: choice.Ladder, fit: ChannelNoise | None, drift: float
    ) -> choice.Chosen:
        Q, r, terms = self._axis_terms(c, fit)
        order = len(Q)
        Q = Q + self._axis_jumps(c, order)
        power = ladder.filters.motion.power(Q, np.array([[r / self.read[c]]]))
        power = self._share(power, terms.slow[:, None])
        power.signal[:, 0, 0] += terms.signal
        power.sensor[:, 0, 0] += terms.sensor
        if self.wander == "signal" or not PRESETS[str(self._preset)].at_rest:
            power.signal[:, 0, 0] += spectrum.ramp(drift * self.step**order, order)
        if power.signal.any():
            real = Q if self.wander == "sensor" else None
            return choice.Chosen(*choice.least_error(ladder.filters, power, real), power)
        # With nothing to follow, a filter has no Q and no rung. It averages all the readings,
        # and claims R over their number.
        rung = np.abs(np.log(ladder.memory / (self.samples / 2))).argmin()
        error, claimed = ladder.filters.error(power)[rung, 0], ladder.filters.claimed[rung, 0]
        return choice.Chosen(-1, float(2 * error / claimed), power)

    def _axis_terms(
        self, c: int, fit: ChannelNoise | None
    ) -> tuple[Floats, float, spectrum.Colours]:
        """Return an axis's own Q with time in samples, its r, and the power of its other terms."""
        preset = PRESETS[str(self._preset)]
        intensities = np.zeros(preset.order)
        if fit and not self.model.correlated_states:
            values = {key: max(v.value, v.std_error / 2) for key, v in fit.parameters.items()}
            terms = spectrum.of_terms(fit)
        else:
            values = self._values.of_channel(self.model, c)
            terms = spectrum.Colours(self._correlated()[:, c])
        for noise, state in preset.noises.items():
            intensities[state] = values.get(noise, 0.0) * self.step ** (2 * state + 1)
        Q = np.tensordot(intensities, choice.axis_moves(preset.order, 1.0).Q[0], 1)
        return Q, values["r"], terms

    def _correlated(self) -> Floats:
        """(f, m): the power of the noise that the model has further states for."""
        model, grid = self.model, self.motion.grid
        slow = np.zeros((len(grid.f), len(model.H)))
        times = correlation_times(self._gathered.plan.spec, len(model.H))
        for c, time in enumerate(times if model.correlated_states else ()):
            variance = self._values.of_channel(model, c)["correlated"]
            slow[:, c] = spectrum.correlated(grid, variance, (time or 0.0) / self.step)
        return slow

    def _share(self, power: Power, slow: Floats) -> Power:
        """Add the slow variation, (f, m), to whoever's it is."""
        slow = slow[:, :, None] * np.eye(slow.shape[1])
        return power._replace(**{self.wander: getattr(power, self.wander) + slow})

    def _choose_whole(self) -> None:
        """For any model with correlated noise."""
        self.coloured, self.power = True, self._share(self.power, self._correlated())
        Q, R = self.over(self.step)["Q"], self.spread_out(self.R)
        if not Q.any():  # the filter averages all the readings, so the slowest noise counts
            self.R = self.R + np.diag(self._correlated()[0] / self.motion.grid.width[0])
            return
        real = Q if self.wander == "sensor" else None
        on_Q, on_R, *added = found = choice.search(self.motion, Q, R, self.power, real)
        if np.isfinite(found).all() and on_R > 0:
            self._factor, self.R = on_Q, on_R * self.R + np.diag(added * self.read)
