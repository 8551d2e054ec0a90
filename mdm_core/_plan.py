"""A spec compiled into all that its streams share."""

import json
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mdm_core._arrays import overflow_allowed
from mdm_core._errors import BatchError, MdmError, SpecError
from mdm_core._inputs.build import build_model, check_current
from mdm_core._inputs.catalogue import MOTIONS, PRESETS
from mdm_core._inputs.extra_states import with_means
from mdm_core._inputs.model import Model
from mdm_core._inputs.noise import NoiseParameter
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.samples import Samples
from mdm_core._inputs.spec import Spec, preset_of
from mdm_core._inputs.terms import (
    amended,
    choose_estimator,
    correlation_times,
    is_linear,
    named_terms,
    white_spec,
    why_no_octaves,
)
from mdm_core._results import Analysis, ParameterInfo
from mdm_core._steps.parts import Part, split_model, whole_part
from mdm_core._sums.cone import Cone
from mdm_core._sums.identifiability import Identifiability, describe, find_identifiable
from mdm_core._sums.tally import Task
from mdm_core._terms.results import parameter_names, unit_of

_MAX_FILTER_ENTRIES = 1_000_000  # p(p+1)/2 · n² of one coupled part: 8 MB of state
_MAX_WINDOW_ROWS = 1024
_MAX_WINDOW_ENTRIES = 4_000_000
_LIGHT_ENTRIES = 2_000


class Plan:
    """Immutable, and so safe to share between threads. What is costly waits until it is needed."""

    def __init__(self, text: bytes) -> None:
        self.text = text
        self.spec = spec = Spec.parse(json.loads(text))
        self.model = build_model(spec) if is_linear(spec) else self._gate_model()
        self.adaptive = spec.half_life == "auto"
        self.half_life = None if spec.half_life == "auto" else spec.half_life
        self.decay = 0.5 ** (1 / self.half_life) if self.half_life else 1.0
        self.reject = spec.outliers == "reject"

    @cached_property
    def presets(self) -> list[str]:
        """Those among which "auto" chooses: all that the limits and the states' names allow."""
        if self.spec.model.preset != "auto":
            return [str(self.spec.model.preset)]
        usable = [name for name in MOTIONS if is_buildable(white_spec(self.spec, name))]
        if not usable and self.spec.states:
            build_model(amended(white_spec(self.spec), states=None))  # any other fault comes first
            raise SpecError(
                f"states: {len(self.spec.states)} names do not suit {self.spec.axes} axes. Give "
                f"each axis 1 to {len(MOTIONS)}, or leave them out and let the data choose."
            )
        return usable or [MOTIONS[0]]

    @cached_property
    def white(self) -> "Plan":
        """The plan without the terms, and with the fewest states until "auto" has chosen."""
        return plan_for(white_spec(self.spec, self.presets[0] if self.spec.model.preset else None))

    def white_model(self, preset: str | None) -> Model:
        if preset == self.white.spec.model.preset:
            return self.white.model
        return plan_for(self.with_preset(self.white.spec, preset)).model

    def with_preset(self, spec: Spec, preset: str | None) -> Spec:
        """The channels keep their names, which by default go with the preset."""
        channels = None if spec.coordinates == "polar" else list(self.white.model.channels)
        return amended(spec, preset=preset, channels=channels)

    def _gate_model(self) -> Model:
        """Beside octave sums the recursion only finds outliers, so it must follow any motion."""
        spec = self.spec
        with_means(self.white.model, named_terms(spec), {})  # refuses those that cannot be
        correlation_times(spec, len(self.white.model.H))  # likewise
        if why_no_octaves(spec):
            return self.white.model
        preset = spec.model.preset
        follower = preset_of(spec).follower or preset
        unnamed = amended(self.white.spec, states=None) if preset == "auto" else self.white.spec
        model = build_model(self.with_preset(unnamed, follower))
        return replace(model, preset=preset, moments=False)

    @cached_property
    def shape_plans(self) -> dict[str, "Plan"]:
        """Octave sums hold no shapes, so each preset that they may choose gets a linear model."""
        spec = self.spec
        if not spec.moments or is_linear(spec) or why_no_octaves(spec):
            return {}
        terms = ["drift"] if "drift" in named_terms(spec) else None
        linear = amended(self.white.spec, terms=terms, correlation_time=spec.correlation_time)
        specs = {p: self.with_preset(linear, PRESETS[p].follower or p) for p in self.presets}
        return {preset: plan_for(one) for preset, one in specs.items() if is_buildable(one)}

    @cached_property
    def coloured_parameters(self) -> list[NoiseParameter]:
        """The parameters that follow those of the white model."""
        spec, empty = self.spec, np.zeros((0, 0))
        stems = parameter_names("static", named_terms(spec), spec.correlation_time)[1:]
        reading, preset = "m" if spec.coordinates else "unit", spec.model.preset
        units = {stem: unit_of(stem, preset).replace("unit", reading) for stem in stems}
        return [
            NoiseParameter(name, unit, np.nan, empty, empty)
            for stem, unit in units.items()
            for name in labelled(stem, self.white.model.channels)
        ]

    @cached_property
    @overflow_allowed
    def parts(self) -> list[Part]:
        parts = split_model(self.model)
        for part in parts:
            _check_size(part, None, len(part.channels), SpecError)
        return parts

    @cached_property
    def is_split(self) -> bool:
        """Whether the parts are other than the whole model."""
        return [part.model for part in self.parts] != [self.model]

    @cached_property
    @overflow_allowed
    def identifiability(self) -> Identifiability:
        model = self.model
        if self.is_split:
            Cone(model.BQ, model.BR, model.known)  # each part checks only its own parameters
        window = self.spec.window
        return find_identifiable(model, self.parts, window if isinstance(window, int) else None)

    @cached_property
    def window(self) -> int | None:
        """The sliding window's length, or None when it is unbounded."""
        window = self.spec.window
        if isinstance(window, int):
            return window
        # The unbounded window is as accurate as the best sliding one, and cheaper.
        if self.spec.method == "efficient":
            return None
        return self.identifiability.min_window or len(self.model.F) + 2

    @cached_property
    def tasks(self) -> list[Task]:
        for part in self.parts:
            _check_size(part, self.window, len(part.channels), SpecError)
        return [self._task(part) for part in self.parts]

    @cached_property
    def whole_task(self) -> Task:
        """For samples that bring their own matrices, which may couple anything."""
        return self._task(whole_part(self.model))

    def _task(self, part: Part) -> Task:
        efficient = self.spec.method == "efficient"
        # Process noise takes up a small step. Without any it would spoil R, as it would a drift.
        restart = self.reject and ("drift" in named_terms(self.spec) or not part.BQ.any())
        return Task(part, self.window, efficient, self.reject, self.decay, self.adaptive, restart)

    @cached_property
    def analysis(self) -> Analysis:
        if is_linear(self.spec):
            return describe(self.model, self.identifiability, self.window)
        white = self.white.analysis
        more = [ParameterInfo(one.name, one.unit, True, None) for one in self.coloured_parameters]
        return replace(white, parameters=(*white.parameters, *more))

    def check(self) -> None:
        """Raise SpecError unless streams of this spec can work."""
        choose_estimator(self.spec, whole_record=False)
        check_current(self.spec, self.model)
        reach = self.identifiability
        if self.window and reach.first_residue and self.window < reach.first_residue:
            raise SpecError(
                f"window: {self.window} is too short: the state takes up every reading, and no "
                f"residue is left. Use a window of at least {reach.first_residue}; "
                f'L = {reach.min_window} identifies all that this model can, as does "auto".'
            )
        _ = self.tasks

    def check_own_matrices(self, samples: Samples) -> None:
        _check_size(self.whole_task.part, self.window, samples.z.shape[1], BatchError)


def _check_size(part: Part, window: int | None, m: int, error: type[MdmError]) -> None:
    n, p = len(part.model.F), len(part.known)
    if p * (p + 1) // 2 * n * n > _MAX_FILTER_ENTRIES:
        raise error(
            f"model: {n} coupled states with {p} parameters are past the size limit, "
            f"p(p+1)/2 · n² ≤ {_MAX_FILTER_ENTRIES:,}. Use fewer parameters, or split the model."
        )
    rows = (window or 0) * m
    if rows > _MAX_WINDOW_ROWS or p * rows * rows > _MAX_WINDOW_ENTRIES:
        raise error(
            f"window: {window} samples of {m} coupled channels with {p} parameters are past the "
            f"size limit of {_MAX_WINDOW_ROWS} readings and p · readings² ≤ "
            f'{_MAX_WINDOW_ENTRIES:,}. Use a shorter window, or "unbounded".'
        )


def is_buildable(spec: Spec) -> bool:
    return _is_buildable(spec.model_dump_json())


@lru_cache(maxsize=64)
def _is_buildable(text: str) -> bool:
    try:
        build_model(Spec.parse(json.loads(text)))
    except SpecError:
        return False
    return True


def plan_for(spec: Spec | dict[str, Any]) -> Plan:
    return plan_of(json.dumps(Spec.parse(spec).to_dict(), separators=(",", ":")).encode())


def plan_of(text: bytes) -> Plan:
    """Return the plan of a canonical spec. Many small plans are cached, and a few large ones."""
    return _light_plan(text) or _recent_plan(text)


@lru_cache(maxsize=8)
def _recent_plan(text: bytes) -> Plan:
    return Plan(text)


@lru_cache(maxsize=2048)
def _light_plan(text: bytes) -> Plan | None:
    plan = _recent_plan(text)
    size = sum(one.BQ.size + one.BR.size + plan.model.F.size for one in plan.model.parameters)
    return plan if size <= _LIGHT_ENTRIES else None


def analyze(spec: Spec | dict[str, Any]) -> Analysis:
    """Say what a spec can identify, and its shortest window, from the model alone."""
    return plan_for(spec).analysis
