"""Which specs a stream can have, and which changes of one leave its data valid."""

from typing import Any

import numpy as np

from mdm_core._errors import SpecError
from mdm_core._inputs.spec import Spec
from mdm_core._plan import Plan, plan_for

_FREE = ("half_life", "lateness", "expire_after", "current", "wander", "channels", "states")
_REMEDY = (
    "Only half_life, lateness, expire_after, current, wander and the names of channels, states "
    "and parameters can change. For anything else, create a new stream."
)


def stream_plan(spec: Spec | dict[str, Any]) -> Plan:
    """Return the plan of `spec`, or raise SpecError unless it can run on a stream."""
    plan = plan_for(spec)
    if plan.spec.method == "weighted":
        raise SpecError(
            'method: "weighted" needs the whole record, so it cannot run on a stream. Use '
            '"efficient", which is as accurate, or send the record to /v1/fit or fit().'
        )
    plan.check()
    return plan


def changed_plan(old: Plan, spec: Spec | dict[str, Any]) -> Plan:
    """Return the plan of `spec`, or raise SpecError unless `old`'s streams can go on under it."""
    before, after = old.spec.to_dict(), Spec.parse(spec).to_dict()
    if "angles" in before and after.get("angles") == before["angles"]:
        after["angles"] = _renamed(before["angles"], old, after.get("channels"))
    for field in Spec.model_fields:
        if field not in (*_FREE, "angles") and _unnamed(before, field) != _unnamed(after, field):
            raise SpecError(f"{field}: cannot change while the data is kept. {_REMEDY}")
    new = stream_plan(after)
    # With a preset, the number of names can set the number of axes.
    if new.model.H.shape != old.model.H.shape:
        raise SpecError(f"channels: give {len(old.model.H)} names, one for each. {_REMEDY}")
    if not np.array_equal(new.model.full_turn, old.model.full_turn):
        raise SpecError(f"angles: cannot change while the data is kept. {_REMEDY}")
    return new


def _renamed(angles: list[str | int], old: Plan, names: list[str] | None) -> list[str | int]:
    """An angle stays with its channel when that gets another name."""
    channels = old.model.channels
    if names == old.spec.channels:
        return angles
    new: list[Any] = names if names and len(names) == len(channels) else [*range(len(channels))]
    return [new[channels.index(angle)] if isinstance(angle, str) else angle for angle in angles]


def _unnamed(spec: dict[str, Any], field: str) -> Any:
    value = spec.get(field)
    if field == "noise" and isinstance(value, list):
        return [structure | {"name": None} for structure in value]
    return value
