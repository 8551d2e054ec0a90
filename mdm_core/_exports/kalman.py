"""The matrices of a Kalman filter. It takes only white noise, so other terms become states."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mdm_core._arrays import Floats, symmetric, weighted_total
from mdm_core._errors import ExportError
from mdm_core._exports.plain import further_states, is_like, plain_noise
from mdm_core._exports.source import Source
from mdm_core._inputs.catalogue import PRESETS
from mdm_core._inputs.extra_states import Decaying, with_decaying
from mdm_core._inputs.terms import correlation_times, is_automatic
from mdm_core._steps.discretise import lead_out, move_over

_FLICKER_SPACING = 10.0  # between time constants; the sum's spectrum then ripples by a few per cent

Prior = tuple[float, float] | None  # a state's mean and variance before the first reading


@dataclass(frozen=True)
class Kalman:
    """x ← F x + B u + noise of covariance Q, and z = H x + noise of covariance R."""

    F: Floats
    B: Floats
    Q: Floats
    H: Floats
    R: Floats
    states: list[tuple[str, Prior]]
    dt: float | None

    def extended(self, states: list[tuple[str, Prior]]) -> Self:
        """With more states, whose rows and columns are zero."""
        more, same = (0, len(states)), (0, 0)
        F, B, H = np.pad(self.F, more), np.pad(self.B, (more, same)), np.pad(self.H, (same, more))
        return replace(self, F=F, B=B, Q=np.pad(self.Q, more), H=H, states=self.states + states)

    def discretised(self) -> Self:
        """Take F, B and Q for those of continuous time."""
        moves = move_over(self.F, self.dt or 1.0, self.Q[None], self.B)
        return replace(self, F=moves.F, B=moves.G, Q=moves.Q[0])


def kalman_filter(source: Source, format: str) -> Kalman:
    """The declared states come first, then those of means and cycles, then of coloured noise."""
    model = source.model
    if model.unknown_input:
        raise ExportError(
            f"format: {format} has no filter for an unknown input, and Q leaves its effect out. "
            "Read Q and R from the estimate itself."
        )
    (W, R), further = source.lifted_noise(), further_states(source)
    means = {m.name: (m.value or 0.0, m.std_error**2) for m in source.estimate.means if m.std_error}
    decaying = decaying_states(source) if further else []
    states: list[tuple[str, Prior]] = [(name, None) for name in model.states]
    states += [(name, means.get(name)) for name in model.noise_free]
    states += [(state.name, (0.0, state.variance)) for state in decaying]
    dt = source.sensor["step"] or source.estimate.dt if model.continuous else model.dt
    model, W = with_decaying(model, W, decaying)
    kalman = Kalman(model.F, model.G, model.E @ W @ model.E.T, model.H, R, states, dt)
    if not further:
        return _plain(source, kalman)
    kalman = kalman.discretised() if model.continuous else kalman
    if jumps := source.sensor.get("jumps"):  # the parameters leave them out, but it must follow
        samples = (dt or 1.0) / source.period
        kalman.Q[: len(jumps), : len(jumps)] += samples * np.array(jumps)
    for c, variance in enumerate(source.per_channel("quantization")):
        if variance > 0:  # a reading holds this sample's rounding error, less the last one's
            name, prior = f"quantization_{model.channels[c]}", (0.0, variance)
            kalman = kalman.extended([(name, prior), (f"{name}_before", prior)])
            kalman.F[-1, -2], kalman.Q[-2, -2], kalman.H[c, -2:] = 1.0, variance, (1.0, -1.0)
    return _with_tied_noise(kalman, source) if model.has_S else kalman


def notes_on_use(source: Source, kalman: Kalman) -> dict[str, Any]:
    """What a document must say beside the matrices."""
    names, priors = zip(*kalman.states, strict=True)
    notes: dict[str, Any] = {"dt": kalman.dt, "states": names, "channels": source.model.channels}
    if len(names) > len(source.model.states):
        notes["prior"] = priors
    if kalman.B.size:
        notes["input_acts"] = source.spec.model.input_acts
    if source.model.coordinates:
        notes["coordinates"] = source.model.coordinates
    return notes


def _plain(source: Source, whole: Kalman) -> Kalman:
    estimate, n = source.estimate, len(source.model.states)
    F, B, Q, H = whole.F[:n, :n], whole.B[:n], whole.Q[:n, :n], whole.H[:, :n]
    kalman = replace(whole, F=F, B=B, Q=Q, H=H, states=whole.states[:n])
    if source.model.continuous:
        if source.preset and kalman.dt != estimate.dt:  # the mean interval is not the usual one
            Q, R = plain_noise(source)
            return replace(kalman, Q=Q, R=R).discretised()
        white = move_over(F, estimate.dt or 1.0, Q[None]).Q[0]
        if estimate.filter and is_like(white, estimate.filter["Q"]):
            return replace(kalman, R=estimate.filter["R"]).discretised()
        kalman = replace(kalman, dt=estimate.dt).discretised()
    return replace(kalman, **estimate.filter) if estimate.filter else kalman


def _with_tied_noise(kalman: Kalman, source: Source) -> Kalman:
    """Make v a state, which passes on to the next sample what it tells of w. R is then zero.

    filterpy's own `M` is for the w that leads into a sample, and S is for the one that leads out.
    """
    model, R, n = source.model, kalman.R, len(kalman.F)
    S, E = weighted_total(source.values(), model.BS), model.E
    if model.continuous:
        E = lead_out(model.F, E[None], np.array([kalman.dt or 1.0]), model.dt)[0]
    cross = np.pad(E @ S @ model.D.T, ((0, n - len(model.F)), (0, 0)))
    spread = np.sqrt(R.diagonal()) + (R.diagonal() == 0)
    share = cross / spread @ np.linalg.pinv(R / np.outer(spread, spread)) / spread
    names = [f"noise_{name}" for name in model.channels]
    kalman = kalman.extended([(name, (0.0, R[c, c])) for c, name in enumerate(names)])
    kalman.F[:n, n:], kalman.H[:, n:], kalman.Q[n:, n:] = share, np.eye(len(R)), R
    kalman.Q[:n, :n] -= symmetric(share @ cross.T)
    return replace(kalman, R=np.zeros_like(R))


def decaying_states(source: Source) -> list[Decaying]:
    return [*_correlated(source), *_flicker(source)]


def _correlated(source: Source) -> Iterator[Decaying]:
    spec, variances = source.spec, source.per_channel("correlated")
    declared = spec.correlation_time is not None and not is_automatic(spec)
    if declared:  # the filter has this state whatever the data says, so it must not be silent
        variances = np.maximum(variances, source.per_channel("correlated", "std_error") / 2)
    found = source.per_channel("correlation_time")
    for c, given in enumerate(correlation_times(spec, len(variances))):
        if (declared or variances[c] > 0) and (time := given or found[c]):
            yield Decaying(f"correlated_{source.model.channels[c]}", c, variances[c], time)


def _flicker(source: Source) -> Iterator[Decaying]:
    """Equal variances σ², at time constants a factor ρ apart, add up to σ² / (f ln ρ).

    Flicker's one-sided spectrum is B² / (π f). The states span one sample to the whole record.
    """
    count = int(np.ceil(np.log(max(source.estimate.samples, 10)) / np.log(_FLICKER_SPACING))) + 1
    times = source.period / 3 * _FLICKER_SPACING ** np.arange(count)
    variances = source.per_channel("flicker") * np.log(_FLICKER_SPACING) / np.pi
    for c in np.flatnonzero(variances):
        for number, time in enumerate(times, 1):
            name = f"flicker_{number}_{source.model.channels[c]}"
            yield Decaying(name, int(c), variances[c], time, PRESETS[source.preset].clock)
