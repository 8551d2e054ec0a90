"""Named continuous-time models: dx = A x dt + E dw, where w has intensity Q, and z = H x + v."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdm_core._arrays import Floats, kron
from mdm_core._errors import SpecError
from mdm_core._inputs.spec import DEFAULT_CLOCKS, MAX_DIMENSION, Spec, preset_of

_COORDINATES = {"geodetic": ["north", "east", "up"], "polar": ["range", "bearing"]}
_INTENSITY_UNITS = ("unit²/s", "unit²/s³", "unit²/s⁵")  # by the state driven


class Declared(NamedTuple):
    """The declared matrices, and the names that go with them."""

    A: Floats
    E: Floats
    H: Floats
    states: list[str]
    channels: list[str]
    noises: list[str]  # one name per column of E
    units: list[str]  # of their intensities
    drifts: dict[str, int]  # the columns of E whose noise can have a mean, by its name


def expand_preset(spec: Spec) -> Declared:
    """Lay the preset's axes side by side, in the state order [x, vx, y, vy]."""
    axis, channels = preset_of(spec), spec.channels
    order, count = axis.order, _count_axes(spec)
    if order * count > MAX_DIMENSION:
        raise SpecError(
            f"model: {order * count} states are past the limit of {MAX_DIMENSION}. "
            "Split the axes over several streams."
        )
    measured = np.eye(count)
    if axis.differences:
        measured = measured[0] - measured[1:]
        labels = [str(clock) for clock in range(1, count + 1)]
        channels = channels or [f"1-{label}" for label in labels[1:]]
    else:
        labels = channels = channels or default_channels(spec, count)
    if spec.coordinates == "polar":
        labels = list("xyz"[:count])
    if len(channels) != len(measured):
        raise SpecError(
            f"channels: {len(channels)} names for the {len(measured)} channels of this preset. "
            "Give one name per channel, or change model.axes or model.clocks."
        )
    suffixes = [f"_{label}" if count > 1 else "" for label in labels]
    driven = list(axis.noises.values())
    return Declared(
        A=kron(np.eye(count), np.eye(order, k=1)),
        E=kron(np.eye(count), np.eye(order)[:, driven]),
        H=kron(measured, np.eye(1, order)),
        states=[state + suffix for suffix in suffixes for state in axis.states],
        channels=channels,
        noises=[noise + suffix for suffix in suffixes for noise in axis.noises],
        units=[_INTENSITY_UNITS[state] for state in driven] * count,
        # A mean anywhere but at the end of the chain would only add to the next state.
        drifts={f"drift{suffix}": (i + 1) * len(driven) - 1 for i, suffix in enumerate(suffixes)},
    )


def _count_axes(spec: Spec) -> int:
    model, preset = spec.model, preset_of(spec)
    if count := len(preset.channels):
        if model.axes not in (None, 1, 3, count):  # one device, its axes, or its channels
            raise SpecError(
                f"model.axes: the {model.preset} preset always has six channels. "
                'Remove axes, or use the "level" preset for some of the sensors.'
            )
        return count
    if preset.differences:
        if model.clocks == 1:
            raise SpecError('model.clocks: an ensemble needs two or more. For one, use "clock".')
        return model.clocks or DEFAULT_CLOCKS
    return spec.axes


def default_channels(spec: Spec, count: int) -> list[str]:
    preset = preset_of(spec)
    if spec.coordinates and count <= len(names := _COORDINATES[spec.coordinates]):
        return names[:count]
    if preset.is_tracker and count <= 3:
        return list("xyz"[:count])
    return list(preset.channels) or numbered("z", count)


def labelled(stem: str, labels: Sequence[str]) -> list[str]:
    """Return a name for each label: the stem alone where there is only one."""
    return [stem] if len(labels) == 1 else [f"{stem}_{label}" for label in labels]


def of_label(values: Mapping[str, Any], labels: Sequence[str], which: int) -> dict[str, Any]:
    """Undo `labelled`: return the values that have one of the labels, by their stems."""
    suffix = labelled("", labels)[which]
    return {name.removesuffix(suffix): v for name, v in values.items() if name.endswith(suffix)}


def numbered(stem: str, count: int) -> list[str]:
    """Return default names: the stem alone for one thing, else counted from 1."""
    return [stem] if count == 1 else [f"{stem}{i}" for i in range(1, count + 1)]
