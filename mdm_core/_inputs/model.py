"""A spec resolved into arrays and names, with every shape checked."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdm_core._arrays import Bools, Floats
from mdm_core._errors import SpecError
from mdm_core._inputs.noise import Sources, Term, check_terms, check_unique, expand_noise
from mdm_core._inputs.presets import Preset, expand_preset, numbered
from mdm_core._inputs.spec import ModelSpec, Shorthand, Spec


@dataclass(frozen=True, eq=False)
class Model:
    """x ← F x + G u + E w and z = H x + D v. When continuous, F holds the spec's A.

    Gauss-Markov states, and their entries of w, come after those that the spec declares.
    """

    continuous: bool
    unknown_input: bool
    dt: float | None
    F: Floats  # (n, n)
    G: Floats  # (n, k)
    E: Floats  # (n, n_w)
    H: Floats  # (m, n)
    D: Floats  # (m, n_v)
    terms: tuple[Term, ...]
    states: tuple[str, ...]  # the declared ones
    channels: tuple[str, ...]
    full_turn: Floats  # (m,), a full turn for an angle and 0 otherwise

    @property
    def extra_states(self) -> int:
        """How many Gauss-Markov states there are."""
        return len(self.F) - len(self.states)

    @property
    def known_inputs(self) -> int:
        return 0 if self.unknown_input else self.G.shape[1]

    @cached_property
    def BQ(self) -> Floats:
        return np.array([term.BQ for term in self.terms])

    @cached_property
    def BR(self) -> Floats:
        return np.array([term.BR for term in self.terms])

    @cached_property
    def semidefinite(self) -> Bools:
        """Which parameters can only add noise as they grow, unlike a cross term."""
        spectra = np.hstack([np.linalg.eigvalsh(self.BQ), np.linalg.eigvalsh(self.BR)])
        return spectra.min(axis=1) >= -1e-10 * spectra.max(axis=1)

    @cached_property
    def known(self) -> Floats:
        return np.array([term.known for term in self.terms])


def build_model(spec: Spec) -> Model:
    given = spec.model
    system = expand_preset(given, spec.channels) if given.preset else _from_matrices(spec)
    n, m = len(system.A), len(system.H)
    states = _names(spec.states, system.states, "states")
    channels = _names(spec.channels, system.channels, "channels")
    D = _shaping(given, "D", m, "channel")
    w = Sources(system.noises, [unit or None for unit in system.units])
    if given.D is None and (spec.channels or given.preset):
        v = Sources(_labelled("r", channels), ["unit²"] * m)
    else:
        v = Sources(numbered("r_", D.shape[1]) if D.shape[1] > 1 else ["r"], [None] * D.shape[1])
    model = Model(
        continuous=given.F is None,
        unknown_input=given.input == "unknown",
        dt=given.dt,
        F=system.A,
        G=np.zeros((n, 0)) if given.G is None else _shaping(given, "G", n, "state"),
        E=system.E,
        H=system.H,
        D=D,
        terms=tuple(expand_noise(spec.noise or Shorthand(), w, v)),
        states=tuple(states),
        channels=tuple(channels),
        full_turn=_full_turns(spec, channels),
    )
    if spec.correlation_time is not None:
        model = _with_gauss_markov(model, spec.correlation_time)
    check_terms(list(model.terms))
    return model


def _from_matrices(spec: Spec) -> Preset:
    given = spec.model
    letter = "A" if given.F is None else "F"
    F, H = np.array(given.F or given.A), np.array(given.H)
    if F.shape[0] != F.shape[1]:
        raise SpecError(
            f"model.{letter}: has shape {F.shape}. Make it square, one row and column per state."
        )
    if H.shape[1] != len(F):
        raise SpecError(
            f"model.H: has shape {H.shape}, but {letter} has {len(F)} states. "
            f"Give one row per channel with {len(F)} entries."
        )
    E = _shaping(given, "E", len(F), "state")
    noises = numbered("q_", E.shape[1]) if E.shape[1] > 1 else ["q"]
    if given.E is None and len(spec.states or ()) == len(F):
        noises = _labelled("q", spec.states or [])
    return Preset(F, E, H, numbered("x", len(F)), numbered("z", len(H)), noises, [""] * len(noises))


def _labelled(stem: str, labels: list[str]) -> list[str]:
    return [stem] if len(labels) == 1 else [f"{stem}_{label}" for label in labels]


def _shaping(given: ModelSpec, letter: str, rows: int, per: str) -> Floats:
    if getattr(given, letter) is None:
        return np.eye(rows)
    matrix = np.array(getattr(given, letter))
    if len(matrix) != rows:
        raise SpecError(
            f"model.{letter}: has shape {matrix.shape}, but needs {rows} rows, one per {per}."
        )
    return matrix


def _names(given: list[str] | None, defaults: list[str], field: str) -> list[str]:
    if given is None:
        return defaults
    if len(given) != len(defaults):
        raise SpecError(
            f"{field}: {len(given)} names, but the model has {len(defaults)} {field}. "
            "Give one name for each."
        )
    check_unique(given, field)
    return given


def _full_turns(spec: Spec, channels: list[str]) -> Floats:
    periods = np.zeros(len(channels))
    for angle in spec.angles or ():
        if angle not in channels and angle not in range(len(channels)):
            raise SpecError(
                f"angles: {angle!r} is not a channel. Use one of {', '.join(channels)}, "
                "or a position counted from 0."
            )
        index = channels.index(angle) if isinstance(angle, str) else angle
        periods[index] = 360.0 if spec.angle_unit == "deg" else 2 * np.pi
    return periods


def _with_gauss_markov(model: Model, time_constant: float) -> Model:
    """Give each channel a decaying state, whose parameter is its stationary variance."""
    m, n_w = len(model.H), model.E.shape[1]
    if model.continuous:
        decay, supply = -1 / time_constant, 2 / time_constant
    else:
        periods = (model.dt or 1.0) / time_constant
        decay, supply = np.exp(-periods), -np.expm1(-2 * periods)
    terms = [term._replace(BQ=np.pad(term.BQ, (0, m))) for term in model.terms]
    for channel, name in enumerate(_labelled("correlated", list(model.channels))):
        BQ = np.diag(supply * (np.arange(n_w + m) == n_w + channel))
        terms.append(Term(name, "unit²", np.nan, BQ, np.zeros_like(terms[0].BR)))
    F, E = np.pad(model.F, (0, m)), np.pad(model.E, (0, m))
    F[-m:, -m:], E[-m:, -m:] = decay * np.eye(m), np.eye(m)
    G, H = np.pad(model.G, ((0, m), (0, 0))), np.hstack([model.H, np.eye(m)])
    return replace(model, F=F, G=G, E=E, H=H, terms=tuple(terms))
