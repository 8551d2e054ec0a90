"""The estimate of a spec whose terms come from octave sums, channel by channel."""

from collections.abc import Sequence

import numpy as np

from mdm_core._estimate.table import Table
from mdm_core._inputs.catalogue import MEANS
from mdm_core._inputs.presets import labelled
from mdm_core._inputs.spec import Spec
from mdm_core._inputs.terms import named_terms
from mdm_core._results import Mean
from mdm_core._terms.findings import findings
from mdm_core._terms.results import ChannelNoise, NoFit

_MOTIONS = {
    "level": "a level that wanders",
    "constant_velocity": "something that moves at a wandering speed",
    "constant_acceleration": "something that moves with a wandering acceleration",
}


def fill_terms(
    table: Table, channels: Sequence[str], noise: Sequence[ChannelNoise | NoFit]
) -> None:
    table.waiting[:] = True
    table.hidden[:] = any(isinstance(one, NoFit) and one.cause == "uneven" for one in noise)
    for c, one in enumerate(noise):
        if isinstance(one, ChannelNoise):
            rows = [table.row(labelled(stem, list(channels))[c]) for stem in one.parameters]
            value, raw, _, interval = zip(*one.parameters.values(), strict=True)
            table.value[rows], table.raw[rows], table.waiting[rows] = value, raw, False
            table.low[rows], table.high[rows] = np.array(interval).T
            table.covariance[np.ix_(rows, rows)] = one.covariance


def term_means(
    spec: Spec, channels: Sequence[str], noise: Sequence[ChannelNoise | NoFit]
) -> tuple[Mean, ...]:
    """A preset's own level takes up any offset, so that has no number."""
    return tuple(
        Mean(name, one.drift.value, one.drift.std_error, one.drift.interval)
        if kind == "drift" and isinstance(one, ChannelNoise) and one.drift
        else Mean(name, None, None, None)
        for kind in MEANS
        if kind in named_terms(spec)
        for name, one in zip(labelled(kind, list(channels)), noise, strict=True)
    )


def term_findings(
    spec: Spec, preset: str, channels: Sequence[str], noise: Sequence[ChannelNoise | NoFit]
) -> tuple[str, ...]:
    names = channels if len(channels) > 1 else [""]
    sentences = [
        sentence for pair in zip(noise, names, strict=False) for sentence in findings(*pair)
    ]
    chosen = any(isinstance(one, ChannelNoise) for one in noise)
    return (*preset_finding(spec, preset)[:chosen], *sentences)


def preset_finding(spec: Spec, preset: str) -> list[str]:
    if spec.model.preset != "auto":
        return []
    return [f'The readings behave like {_MOTIONS[preset]}: the preset "{preset}".']
