"""Means, cycles and correlated noise, as states that follow the declared ones.

A mean or a cycle is a state with no noise, which the annihilator removes like any other.
Correlated noise is a decaying state with a variance of its own. A covariance S between w and v
makes states of both, so that the recursion needs no term for it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, kron
from mdm_core._errors import BatchError, SpecError
from mdm_core._inputs.model import Model
from mdm_core._inputs.noise import NoiseParameter
from mdm_core._inputs.presets import labelled, numbered
from mdm_core._inputs.spec import MAX_DIMENSION


def with_means(model: Model, terms: tuple[str, ...], drifts: dict[str, int]) -> Model:
    """Add a constant for each mean. `drifts` names the entries of w that have one."""
    n, m, k = len(model.F), len(model.H), model.known_inputs
    if "input_bias" in terms and not k:
        raise SpecError(
            "terms: input_bias needs a known input. Give the model's matrices with G, or remove it."
        )
    # Each mean's names, and its effect on the state and on the readings.
    kinds = {
        "drift": (list(drifts), model.E[:, list(drifts.values())], np.zeros((m, len(drifts)))),
        "offset": (labelled("offset", model.channels), np.zeros((n, m)), np.eye(m)),
        # The input that is sent is the true one plus its bias.
        "input_bias": (
            numbered("input_bias_", k) if k > 1 else ["input_bias"],
            -model.G,
            np.zeros((m, k)),
        ),
    }
    for kind in [kind for kind in kinds if kind in terms]:
        names, on_state, on_readings = kinds[kind]
        start, still = len(model.F), np.eye(len(names)) * (not model.continuous)
        model = _append(model, still, on_readings)
        model.F[:n, start:] = on_state
        rows = np.eye(len(model.F))[start:]
        model = replace(
            model,
            noise_free=(*model.noise_free, *names),
            means=(*model.means, *names),
            mean_rows=np.vstack([model.mean_rows, rows]),
            lost_in_gaps=model.lost_in_gaps[:, :n],
        )
    return model


def with_cycles(model: Model, periods: list[float]) -> Model:
    """Give each channel a turning pair of states for each period."""
    m, step = len(model.H), model.dt or (0.0 if model.continuous else 1.0)
    for number, period in enumerate(periods, 1):
        if period <= 2 * step:
            raise SpecError(
                f"periods: {period:g} s is not longer than two sample periods of {step:g} s, so "
                "the samples cannot show it. Give periods in seconds, and check model.dt."
            )
        rate = 2 * np.pi / period
        cos, sin = (0.0, rate) if model.continuous else (np.cos(rate * step), np.sin(rate * step))
        turn = kron(np.eye(m), [[cos, sin], [-sin, cos]])
        model = _append(model, turn, kron(np.eye(m), [[1.0, 0.0]]))
        stems = labelled(f"cycle_{number}", model.channels)
        names = [name for stem in stems for name in (stem, f"{stem}_quadrature")]
        model = replace(model, noise_free=(*model.noise_free, *names))
    return model


class Decaying(NamedTuple):
    """A Gauss-Markov state that adds to one channel."""

    name: str
    channel: int
    variance: float  # stationary
    time_constant: float  # seconds
    is_rate: bool = False  # it adds to the rate of what the channel measures


def with_decaying(model: Model, W: Floats, states: Sequence[Decaying]) -> tuple[Model, Floats]:
    """Add the states, each with an entry of w. Return the model, and W with those entries."""
    (m, n), more = model.H.shape, len(states)
    rates = np.array([1 / state.time_constant for state in states])
    decay, supply = -rates, 2 * rates
    if not model.continuous:
        decay, supply = np.exp(decay * (model.dt or 1.0)), -np.expm1(-supply * (model.dt or 1.0))
    longer = _driven(_append(model, np.diag(decay), np.zeros((m, more)), limited=False), more)
    for i, state in enumerate(states, n):
        if state.is_rate:
            longer.F[model.H[state.channel].argmax(), i] = 1.0
        else:
            longer.H[state.channel, i] = 1.0
    return longer, _beside(W, np.diag(supply * [state.variance for state in states]))


def with_gauss_markov(model: Model, time_constants: Sequence[Any]) -> Model:
    """Give each channel a decaying state, whose parameter is its stationary variance."""
    names, (n_w, m) = labelled("correlated", model.channels), (model.E.shape[1], len(model.H))
    states = [Decaying(names[c], c, 1.0, time) for c, time in enumerate(time_constants)]
    longer, W = with_decaying(model, np.zeros((n_w, n_w)), states)
    parameters = [one._replace(BQ=_beside(one.BQ, np.zeros((m, m)))) for one in model.parameters]
    for name, own in zip(names, np.eye(len(W))[n_w:], strict=True):
        parameters.append(
            NoiseParameter(name, "unit²", np.nan, W * own, np.zeros_like(model.BR[0]))
        )
    return replace(longer, parameters=tuple(parameters))


def with_tied_noise(model: Model) -> Model:
    """Turn S into a part of Q: draw a sample's v together with the w that leads out of it.

    Both are states that last for one step, in which v is read and w moves the declared states.
    In continuous time that w is only a part of the noise, so the declared states keep their Q.
    """
    if not model.has_S:
        return model
    if model.continuous and model.moments:
        raise SpecError(
            "moments: with S they need a discrete model, in which one draw of w leads out of each "
            "sample. Give the model by F and H, or remove moments or S."
        )
    n, n_w = model.E.shape
    used = np.abs(model.joint).sum(axis=(0, 1)) > 0
    used[n_w - model.correlated_states : n_w] = False
    w, v = np.flatnonzero(used[:n_w]), np.flatnonzero(used[n_w:])
    more, read = len(w) + len(v), np.pad(model.D[:, v], ((0, 0), (len(w), 0)))
    longer = _append(model, np.zeros((more, more)), read, limited=False)
    longer.F[:n, n : n + len(w)] = model.E[:, w]
    parameters = []
    for one, joint in zip(model.parameters, model.joint, strict=True):
        BQ = np.pad(one.BQ * (model.continuous | ~used[:n_w]), (0, more))
        BQ[n_w:, n_w:] = joint[np.ix_(used, used)]
        parameters.append(one._replace(BQ=BQ, BR=np.zeros_like(one.BR), BS=None))
    return replace(_driven(longer, more), parameters=tuple(parameters), tied=(w, v))


def _driven(model: Model, count: int) -> Model:
    """Give each of the last `count` states an entry of w. A gap leaves them their prior."""
    n, lost = len(model.F), model.lost_in_gaps
    E = np.hstack([model.E, np.eye(n, count, count - n)])
    return replace(model, E=E, lost_in_gaps=lost[:, : lost.shape[1] - count])


def _append(model: Model, F: Floats, H: Floats, *, limited: bool = True) -> Model:
    """Add states that move by F and are read through H, and that nothing drives."""
    n, more = len(model.F), len(F)
    if limited and n + more > MAX_DIMENSION:
        raise SpecError(
            f"terms: with its means and periods the model is past the limit of {MAX_DIMENSION} "
            "states. Name fewer, or split the channels over several streams."
        )
    nothing = np.empty((more, 0))
    return replace(
        model,
        F=_beside(model.F, F),
        G=_beside(model.G, nothing),
        E=_beside(model.E, nothing),
        H=np.hstack([model.H, H]),
        mean_rows=_beside(model.mean_rows, nothing.T),
        lost_in_gaps=_beside(model.lost_in_gaps, np.eye(more)),
    )


def _beside(first: Floats, second: Floats) -> Floats:
    """The block-diagonal matrix of the two. SciPy's takes twenty times as long."""
    rows, columns = first.shape
    whole = np.zeros((rows + len(second), columns + second.shape[1]))
    whole[:rows, :columns], whole[rows:, columns:] = first, second
    return whole


def check_own_matrices(model: Model, shapes: dict[str, tuple[int, ...]]) -> None:
    """Raise BatchError for per-sample matrices that `extend` could not fit the extra states to."""
    n, m = len(model.states), len(model.H)
    if "H" in shapes and shapes["H"][0] != m and model.H[:, n:].any():
        raise BatchError(
            f"H: offsets, cycles and correlated noise belong to the model's {m} channels. "
            f"Send {m} rows with each sample, and mark missing readings with null."
        )
    for name, kind in (("G", "input_bias"), ("E", "drift")):
        count = len(_columns(model, kind))
        if count and name in shapes and (model.continuous or shapes[name][1] != count):
            raise BatchError(
                f"{name}: with {kind}, a sample's own {name} needs a discrete model and the "
                f"shape of the model's. Give the model by F, or leave {name} out."
            )


def extend(model: Model, own: dict[str, Floats], sigma: Floats | None = None) -> dict[str, Floats]:
    """Give per-sample matrices of the declared states the rows and columns of the extra ones."""
    if model.tied and sigma is not None and "D" not in own:
        own = own | {"D": np.broadcast_to(model.D, (len(sigma), *model.D.shape))}
    n, n_w = len(model.states), model.E.shape[1] - model.correlated_states
    if n == len(model.F) or not own:
        return own
    count, whole = len(next(iter(own.values()))), dict(own)

    def copies(name: str) -> Floats:
        return np.repeat(getattr(model, name)[None], count, axis=0)

    for name, columns in (("F", n), ("E", n_w)):
        if name in own:
            whole[name] = copies(name)
            whole[name][:, :n, :columns] = own[name][:, :n, :columns]
    if "G" in own:
        whole["G"] = np.pad(own["G"][:, :n], ((0, 0), (0, len(model.F) - n), (0, 0)))
    if "H" in own:
        whole["H"] = np.pad(own["H"][:, :, :n], ((0, 0), (0, 0), (0, len(model.F) - n)))
        if model.H[:, n:].any() and own["H"].shape[1] == len(model.H):
            whole["H"][:, :, n:] = model.H[:, n:]
    if model.tied:
        w, v = model.tied
        first_v = len(model.F) - len(v)
        if "E" in own:
            F = whole.setdefault("F", copies("F"))
            F[:, :n, first_v - len(w) : first_v] = own["E"][:, :n, w]
        if "D" in own:
            H = whole.setdefault("H", copies("H"))
            H[:, :, first_v:] = own["D"][:, :, v] * (1.0 if sigma is None else sigma[:, :, None])
    for name, kind, sign in (("G", "input_bias", -1), ("E", "drift", 1)):
        if name in own and len(columns_of_means := _columns(model, kind)):
            F = whole.setdefault("F", copies("F"))
            F[:, :n, columns_of_means] = sign * own[name][:, :n, : len(columns_of_means)]
    return whole


def _columns(model: Model, kind: str) -> list[int]:
    """The means are the first of the extra states."""
    return [len(model.states) + i for i, name in enumerate(model.means) if name.startswith(kind)]
