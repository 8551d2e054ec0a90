"""Split a model into parts that share no state, channel or parameter, and make their steps.

Steps are the model at each sample, linear in α. Every estimator reads these and nothing else.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from mdm_core._arrays import MAX_MAGNITUDE, Bools, Floats, Ints, congruence
from mdm_core._inputs.extra_states import extend, with_tied_noise
from mdm_core._inputs.model import Model
from mdm_core._inputs.samples import Samples
from mdm_core._steps.discretise import Moves, discretise, lead_out, repeat, with_draws
from mdm_core._steps.staircase import is_faintly_observable, staircase

_NO_TRACKS = np.empty(0, np.int64)


class Steps(NamedTuple):
    """N samples. Matrices stand in tables, so that a constant model stores each once."""

    z: Floats  # (N, m), NaN where a channel is missing
    drive: Floats  # (N, n), the known input's effect G u; (0, n) without one
    restart: Bools  # (N,), nothing is known of how the state got here
    interval: Floats  # (N,), equal for steps with equal matrices; NaN if they came with the sample
    move: Ints  # (N,), row of F, Q and G, which lead into the sample
    F: Floats  # (moves, n, n)
    Q: Floats  # (moves, p, n, n), process noise per unit of each parameter
    G: Floats  # (moves, n, k), directions of the unknown input; k is 0 without one
    variant: Ints  # (N,), row of H and R
    H: Floats  # (variants, m, n)
    R: Floats  # (variants, p, m, m), measurement noise per unit of each parameter
    prior: Floats  # (p, n, n), stationary covariance of the Gauss-Markov states; zero elsewhere
    diffuse: int  # how many leading states have no prior, and so must be annihilated
    track: Ints  # (N,), each sample's; (0,) without tracks

    def spelled_out(self) -> Self:
        """With a move of its own for each sample, which may then be changed."""
        F, Q, G = self.F[self.move], self.Q[self.move], self.G[self.move]
        return self._replace(move=np.arange(len(F)), F=F, Q=Q, G=G)

    def with_move(self, rows: Bools, F: Floats, Q: Floats, G: Floats | None = None) -> Self:
        """Lead into these rows by one more move, with this unknown input or none."""
        G = F[:, :0] if G is None else G
        inputs = np.pad(self.G, ((0, 1), (0, 0), (0, G.shape[1])))
        inputs[-1, :, self.G.shape[2] :] = G
        F, Q = np.concatenate([self.F, [F]]), np.concatenate([self.Q, [Q]])
        return self._replace(move=np.where(rows, len(self.F), self.move), F=F, Q=Q, G=inputs)

    @property
    def nbytes(self) -> int:
        return sum(getattr(field, "nbytes", 0) for field in self)


class Part:
    """Some of a model's states, channels and parameters, which form a problem of their own."""

    def __init__(self, model: Model, channels: Ints, parameters: Ints) -> None:
        """`model` is the part's own; the indices place it in the whole."""
        model = with_tied_noise(model)
        self.model, self.channels, self.parameters = model, channels, parameters
        self.BQ, self.BR, self.known = model.BQ, model.BR, model.known
        self.Q, self.R = congruence(model.E, self.BQ), congruence(model.D, self.BR)
        self.prior = model.prior
        self._reading = np.ascontiguousarray(model.H[None]), self.R[None]
        self.moves_over = lru_cache(maxsize=4)(self._moves_over)

    @cached_property
    def chunk_rows(self) -> int:
        """How many samples to work on at once, so that their tables stay near 8 MB."""
        return int(np.clip(1e6 // (self.Q.size + self.R.size + 1), 16, 32768))

    @cached_property
    def usual_interval(self) -> float:
        """One period; for a continuous model without one, its fastest time constant."""
        model = self.model
        if not model.continuous:
            return 1.0
        rate = np.abs(np.linalg.eigvals(model.F)).max(initial=0.0)
        return model.dt or (1 / rate if rate > 1e-3 * np.abs(model.F).max(initial=0.0) else 1.0)

    def select(self, samples: Samples) -> Samples:
        """Return this part's channels of the stream's samples."""
        if samples.matrices or len(self.channels) == samples.z.shape[1]:
            return samples
        return samples.of_channels(self.channels)

    def blank(self, count: int, interval: float) -> Steps:
        """Return steps of the spec's own model, with zeros for readings."""
        intervals = np.full(count, interval)
        return self.steps(
            Samples(np.zeros((count, len(self.channels))), np.empty((count, 0)), intervals, {})
        )

    def steps(self, samples: Samples) -> Steps:
        """Return the steps for samples that hold this part's channels only."""
        own, count = extend(self.model, samples.matrices, samples.sigma), len(samples)
        restart = np.isnan(samples.interval)
        intervals, first = samples.interval, np.zeros(count, np.int64)  # row of a table
        if np.count_nonzero(restart):  # far quicker than `any`, on a small batch
            unused = self.usual_interval if restart[-1] else intervals[-1]
            intervals = np.where(restart, unused, intervals)
        even = not np.count_nonzero(intervals != intervals[0])
        # Jittered intervals have too little in common to be worth sorting.
        jittered = not even and count > 64 and len(set(intervals[:64].tolist())) > 48
        if jittered or (own and own.keys() & {"F", "G", "E"}):
            move, (moves, overflowed) = np.arange(count), self._moves(intervals, own)
        elif even:
            move, (moves, overflowed) = first, self.moves_over(intervals[0])
        else:
            distinct, move = np.unique(intervals, return_inverse=True)
            moves, overflowed = self._moves(distinct, {})
        if np.count_nonzero(overflowed):
            restart |= overflowed[move]
        H, R = self._reading_matrices(own, count) if own else self._reading
        variant = np.arange(count) if len(H) > 1 else first
        if (sigma := samples.sigma) is not None:
            H, R = H[variant], R[variant] * (sigma[:, :, None] * sigma[:, None, :])[:, None]
            variant = np.arange(count)
        drive, G = np.empty((0, len(self.model.F))), moves.G
        if not self.model.unknown_input:
            G = np.empty((*moves.G.shape[:2], 0))
            if samples.u.shape[1]:
                drive = (moves.G[move] @ samples.u[:, :, None])[:, :, 0]
                drive[restart] = 0.0
        steps = Steps(
            z=np.ascontiguousarray(samples.z),
            drive=np.ascontiguousarray(drive),
            restart=restart,
            interval=intervals if samples.plain else np.full(count, np.nan),
            move=move,
            F=moves.F,
            Q=moves.Q,
            G=G,
            variant=variant,
            H=H,
            R=R,
            prior=self.prior,
            diffuse=self.model.diffuse,
            track=_NO_TRACKS if samples.track is None else samples.track,
        )
        if samples.scale is not None:
            steps = _scaled(steps, samples.scale)
        return self._keeping_means(steps) if self.model.means and restart.any() else steps

    def _keeping_means(self, steps: Steps) -> Steps:
        """A restart would forget the means too. An unknown input on all other states does not."""
        usual, n, gaps = self.moves_over(self.usual_interval)[0], self.model.diffuse, steps.restart
        F, Q = usual.F[0].copy(), usual.Q[0].copy()
        F[n:], Q[:, n:, n:] = 0.0, self.prior[:, n:, n:]  # correlated noise starts afresh
        interval = np.where(gaps, np.nan, steps.interval)
        steps = steps._replace(restart=np.zeros_like(gaps), interval=interval)
        return steps.with_move(gaps, F, Q, self.model.lost_in_gaps)

    def _moves_over(self, interval: float) -> tuple[Moves, np.ndarray]:
        return self._moves(np.array([interval]), {})

    def _moves(self, intervals: Floats, own: dict[str, Floats]) -> tuple[Moves, np.ndarray]:
        """Return the moves, and which of them outgrow float64 and so tell nothing of the state."""
        model = self.model
        Q = congruence(own["E"], self.BQ) if "E" in own else self.Q[None]
        F, G = own.get("F", model.F[None]), own.get("G", model.G[None])
        if not model.continuous:
            moves = repeat(F, Q, G, intervals)
        elif model.tied:
            n = len(model.F) - sum(map(len, model.tied))
            moves = discretise(model.F[:n, :n], Q[..., :n, :n], G[:, :n], intervals)
            into = lead_out(model.F[:n, :n], F[:, :n, n:], intervals, model.dt)
            moves = with_draws(moves, into, self.Q[:, n:, n:])
        else:
            moves = discretise(model.F, Q, G, intervals)
        moves = Moves(*map(np.ascontiguousarray, moves))
        if all(np.abs(part).max(initial=0) <= MAX_MAGNITUDE for part in moves):
            return moves, np.zeros(len(intervals), dtype=bool)
        sizes = [np.abs(part).reshape(len(intervals), -1).max(axis=1, initial=0) for part in moves]
        overflowed = ~(np.maximum.reduce([sizes[0], sizes[1] ** 0.5, sizes[2]]) <= MAX_MAGNITUDE)
        for part in moves:
            part[overflowed] = 0.0
        return moves, overflowed

    def _reading_matrices(self, own: dict[str, Floats], count: int) -> tuple[Floats, Floats]:
        H, R = self._reading
        if not own.keys() & {"H", "D"}:
            return H, R
        H = np.ascontiguousarray(own["H"]) if "H" in own else np.repeat(H, count, axis=0)
        R = congruence(own["D"], self.BR) if "D" in own else np.repeat(R, count, axis=0)
        return H, R


def _scaled(steps: Steps, scale: Floats) -> Steps:
    """Give each sample's noises `scale` times their size.

    Correlated noise stays as it is and is read through `scale`, so that its prior still holds.
    """
    declared = np.arange(steps.F.shape[1]) < steps.diffuse
    driven, read = (np.where(which, scale[:, None], 1.0) for which in (declared, ~declared))
    steps = steps.spelled_out()
    return steps._replace(
        F=steps.F * np.where(np.outer(declared, ~declared), scale[:, None, None], 1.0),
        Q=steps.Q * (driven[:, :, None] * driven[:, None, :])[:, None],
        variant=steps.move,
        H=steps.H[steps.variant] * read[:, None, :],
        R=steps.R[steps.variant] * (scale**2)[:, None, None, None],
    )


def whole_part(model: Model) -> Part:
    return Part(model, np.arange(len(model.H)), np.arange(len(model.parameters)))


def _part(whole: Model, states: Ints, channels: Ints, parameters: Ints) -> Part:
    model = whole
    if (len(channels), len(states), len(parameters)) != (*whole.H.shape, len(whole.parameters)):
        model = replace(
            whole.restricted_to(states, channels),
            parameters=tuple(whole.parameters[i] for i in parameters),
            mean_rows=whole.mean_rows[:, states],
            lost_in_gaps=whole.lost_in_gaps[states][:, whole.lost_in_gaps[states].any(axis=0)],
            channels=tuple(whole.channels[i] for i in channels),
            full_turn=whole.full_turn[channels],
        )
    part = Part(model, channels, parameters)
    if model.diffuse < 2 or (model.correlated_states and not model.noise_free):
        return part
    # Without a period, expect samples a hundred times as fast as the model moves.
    interval = part.usual_interval / (100 if model.continuous and not model.dt else 1)
    F, n = part.moves_over(interval)[0].F[0], model.diffuse
    # A long cycle can be fainter still: in its first samples it passes for a polynomial.
    if any(name.startswith("cycle") for name in model.noise_free) or is_faintly_observable(
        F[:n, :n], model.H[:, :n]
    ):
        return Part(staircase(model), channels, parameters)
    return part


def split_model(model: Model) -> list[Part]:
    """Return the independent parts that have a channel and a parameter to estimate."""
    if model.coordinates == "polar":  # the bearing mixes the axes, differently at each sample
        return [whole_part(model)]
    n, m, p = len(model.F), len(model.H), len(model.parameters)
    states, channels, parameters = slice(0, n), slice(n, n + m), slice(n + m, None)
    w, v = np.split(model.joint.any(axis=2), [model.E.shape[1]], axis=1)  # what each one touches
    link = np.zeros((n + m + p,) * 2, dtype=bool)
    link[states, states] |= model.F != 0
    if model.unknown_input:
        link[states, states] |= (model.G != 0) @ (model.G != 0).T
    link[channels, states] = model.H != 0
    link[parameters, states] = w @ (model.E != 0).T
    link[parameters, channels] = v @ (model.D != 0).T
    link[parameters, parameters] |= w @ w.T | v @ v.T  # tied by positive semidefiniteness
    return [
        _part(model, *(np.flatnonzero(group[kind]) for kind in (states, channels, parameters)))
        for group in linked_groups(link)
        if group[channels].any() and np.isnan(model.known[group[parameters]]).any()
    ]


def linked_groups(link: Bools) -> Bools:
    """Return a row for each set of things that the links join, directly or through others."""
    link = link | link.T | np.eye(len(link), dtype=bool)
    for _ in range(len(link).bit_length()):
        link = link.astype(np.float32) @ link.astype(np.float32) > 0
    return link[np.unique(link.argmax(axis=1))]
