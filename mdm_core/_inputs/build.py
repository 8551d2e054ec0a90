"""From a spec to its model, with every shape checked."""

from dataclasses import replace

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._errors import SpecError
from mdm_core._inputs.catalogue import MOTIONS, PRESETS
from mdm_core._inputs.extra_states import with_cycles, with_gauss_markov, with_means
from mdm_core._inputs.model import Model
from mdm_core._inputs.noise import (
    Entries,
    NoiseParameter,
    check_covariance,
    check_parameters,
    check_unique,
    expand_noise,
)
from mdm_core._inputs.presets import Declared, default_channels, expand_preset, labelled, numbered
from mdm_core._inputs.spec import ModelSpec, Shorthand, Spec, preset_of
from mdm_core._inputs.terms import correlation_times, named_terms


def build_model(spec: Spec) -> Model:
    """Of the spec's terms, the model holds those that are states."""
    given = spec.model
    system = declared_system(spec)
    n, m = len(system.A), len(system.H)
    states = _names(spec.states, system.states, "states")
    channels = _names(spec.channels, system.channels, "channels")
    D = _shaping(given, "D", m, "channel")
    _check_coordinates(spec, m)
    w = Entries(system.noises, [unit or None for unit in system.units])
    if given.D is None and (spec.channels or given.preset or spec.coordinates):
        v = Entries(labelled("r", channels), _units(spec, m))
    else:
        v = Entries(numbered("r_", D.shape[1]) if D.shape[1] > 1 else ["r"], [None] * D.shape[1])
    parameters = expand_noise(spec.noise or Shorthand(), w, v)
    if preset_of(spec).still:
        parameters = _without_process_noise(spec, parameters)
    # Octave sums are of the readings as they come, all of them, and moved by noise alone.
    raw = spec.coordinates != "polar" and given.G is None and (spec.thinning or 1) == 1
    model = Model(
        continuous=given.F is None,
        unknown_input=given.input == "unknown",
        dt=given.dt,
        F=system.A,
        G=np.zeros((n, 0)) if given.G is None else _shaping(given, "G", n, "state"),
        E=system.E,
        H=system.H,
        D=D,
        parameters=tuple(parameters),
        states=tuple(states),
        channels=tuple(channels),
        full_turn=_full_turns(spec, channels),
        coordinates=spec.coordinates,
        preset=given.preset if raw else None,
        noise_free=(),
        means=(),
        mean_rows=np.zeros((0, n)),
        lost_in_gaps=np.eye(n),
        moments=spec.moments,
    )
    model = with_cycles(with_means(model, named_terms(spec), system.drifts), spec.periods or [])
    if spec.correlation_time is not None:
        model = with_gauss_markov(model, correlation_times(spec, m))
    check_parameters(list(model.parameters))
    if spec.coordinates == "geodetic":
        metres = [t._replace(unit=t.unit and t.unit.replace("unit", "m")) for t in model.parameters]
        model = replace(model, parameters=tuple(metres))
    return model


def declared_system(spec: Spec) -> Declared:
    return expand_preset(spec) if spec.model.preset else _from_matrices(spec)


def check_current(spec: Spec, model: Model) -> None:
    """Raise SpecError unless both are covariances, shaped like the estimate's `filter`."""
    if spec.current:
        m, states = len(model.H), [len(model.states)]
        if spec.model.preset == "auto":  # the user's filter may be any that it chooses from
            states = [m * PRESETS[name].order for name in MOTIONS]
        check_covariance(np.array(spec.current.Q), "current.Q", states, "state")
        check_covariance(np.array(spec.current.R), "current.R", [m], "channel")


def _without_process_noise(spec: Spec, parameters: list[NoiseParameter]) -> list[NoiseParameter]:
    if isinstance(spec.noise, list) and any(one.BQ.any() for one in parameters):
        raise SpecError('noise: the preset static has no Q. Remove it, or use the preset "level".')
    return [one for one in parameters if not one.BQ.any()]


def _check_coordinates(spec: Spec, m: int) -> None:
    if spec.coordinates is None:
        return
    polar = spec.coordinates == "polar"
    if m not in ((2,) if polar else (2, 3)):
        readings = "range and bearing" if polar else "latitude, longitude and optionally height"
        raise SpecError(
            f"coordinates: {spec.coordinates} readings are {readings}, but the model has {m} "
            "channel(s). Give it one for each."
        )
    clashes = {
        f"the preset {spec.model.preset}": preset_of(spec).clock,
        "angles, which it sees to itself": bool(spec.angles),
        "D, which the conversion supplies": polar and spec.model.D is not None,
        "offset; fit_nonlinear can take one as a state": polar and "offset" in named_terms(spec),
    }
    for clash, holds in clashes.items():
        if holds:
            raise SpecError(
                f"coordinates: {spec.coordinates} does not go with {clash}. Remove one."
            )


def _from_matrices(spec: Spec) -> Declared:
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
        noises = labelled("q", spec.states or [])
    drifts = {"drift" + name.removeprefix("q"): i for i, name in enumerate(noises)}
    states, channels = numbered("x", len(F)), default_channels(spec, len(H))
    return Declared(F, E, H, states, channels, noises, [""] * len(noises), drifts)


def _units(spec: Spec, m: int) -> list[str | None]:
    return ["unit²", f"{spec.angle_unit}²"] if spec.coordinates == "polar" else ["unit²"] * m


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
    for angle in [1] if spec.coordinates == "polar" else spec.angles or ():
        if angle not in channels and angle not in range(len(channels)):
            raise SpecError(
                f"angles: {angle!r} is not a channel. Use one of {', '.join(channels)}, "
                "or a position counted from 0."
            )
        index = channels.index(angle) if isinstance(angle, str) else angle
        periods[index] = 360.0 if spec.angle_unit == "deg" else 2 * np.pi
    return periods
