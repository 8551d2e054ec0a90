"""The results of fitting a preset's terms to octave sums, channel by channel."""

from collections.abc import Sequence

import numpy as np

from mdm_core._checks.mismatch.check import check_terms
from mdm_core._checks.notices import TERMS_UNAVAILABLE
from mdm_core._estimate.table import Results, Table
from mdm_core._gathered import Gathered
from mdm_core._inputs.catalogue import MEANS
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import named_terms, wander_of
from mdm_core._plan import is_buildable
from mdm_core._results import Mean
from mdm_core._terms.evidence import pin
from mdm_core._terms.findings import findings, preset_finding
from mdm_core._terms.results import ChannelNoise, NoFit, fitted


def from_octaves(gathered: Gathered) -> Results:
    plan, spec, irregular = gathered.plan, gathered.plan.spec, gathered.irregular
    found = gathered.evidence.noise() or []
    noise, fits = found or [NoFit("uneven", "")] * len(gathered.readings), fitted(found)
    preset = fits[0].preset if fits else spec.model.preset
    model = plan.white_model(preset if fits else plan.white.spec.model.preset)
    table, channels = Table([*model.parameters, *plan.coloured_parameters]), list(model.channels)
    table.waiting[:], table.hidden[:] = True, irregular
    for c, one in enumerate(noise):
        if isinstance(one, ChannelNoise):
            rows = [table.put(labelled(k, channels)[c], v) for k, v in one.parameters.items()]
            table.covariance[np.ix_(rows, rows)] = one.covariance
    # The recursion beside the sums is what detects a change, and its parameters have these names.
    for tally in gathered.tallies:
        for parameter, at in zip(tally.part.model.parameters, tally.changed_at, strict=True):
            if parameter.name in table.names:
                table.changed_at[table.names.index(parameter.name)] = at
    table.allow_for_coarseness(gathered, model)
    sentences = preset_finding(spec, fits[0].preset) if fits else []
    for one, name in zip(found, channels if len(channels) > 1 else [""], strict=False):
        sentences += findings(one, name, wander_of(spec))
    pinned = pin(spec, fits) if fits else None
    return Results(
        model,
        preset,
        table,
        _means(spec, channels, noise),
        tuple(sentences),
        (TERMS_UNAVAILABLE,) if irregular else (),
        check_terms(gathered),
        pinned if pinned and is_buildable(pinned) else None,  # a drift's states may not fit in
    )


def _means(
    spec: Spec, channels: list[str], noise: Sequence[ChannelNoise | NoFit]
) -> tuple[Mean, ...]:
    """A preset's own level takes up any offset, so that has no number."""
    return tuple(
        Mean(name, one.drift.value, one.drift.std_error, one.drift.interval)
        if kind == "drift" and isinstance(one, ChannelNoise) and one.drift
        else Mean(name, None, None, None)
        for kind in MEANS
        if kind in named_terms(spec)
        for name, one in zip(labelled(kind, channels), noise, strict=True)
    )
