"""Channels that the spec takes for independent, tested against each other."""

from itertools import combinations

import numpy as np

from mdm_core._arrays import Floats, Ints
from mdm_core._errors import SpecError
from mdm_core._gathered import Gathered
from mdm_core._inputs.catalogue import PRESETS
from mdm_core._inputs.spec import Shorthand, Spec
from mdm_core._inputs.terms import amended, is_linear, white_spec
from mdm_core._plan import plan_for
from mdm_core._results import Notice

_FALSE_ALARMS = 0.002  # for all pairs and both time scales together
_LEAST_SUMS = 24  # that both channels have filled
_HINT = 2.0  # standard errors at which the other time scale of a failed pair counts too
_SERIOUS = 0.6  # a correlation. It leaves a reading 0.8 of its error, once the other is known.
_LAGS = 4


def check_channels(gathered: Gathered, preset: str | None) -> tuple[Notice, Spec | None] | None:
    """Return the warning and a better spec, if the scores of separate parts move together.

    Errors of the sensors show from sample to sample, and the process noise in long sums.
    """
    parts = [(task.part, run.monitor.folds) for task, run, _ in gathered.outcomes]
    if len(parts) < 2:
        return None
    names = [name for part, _ in parts for name in part.model.channels]
    group = [i for i, (part, _) in enumerate(parts) for _ in part.channels]
    pairs = [(a, b) for a, b in combinations(range(len(names)), 2) if group[a] != group[b]]
    folds = np.concatenate([folds for _, folds in parts], dtype=np.float64)
    if len(folds) != len(names):
        return None
    correlation, errors = _correlations(folds, *np.transpose(pairs))
    # The normal tail is exp(−z²/2) / (z √(2π)), and z √(2π) is about 9 here.
    limit = np.sqrt(2 * np.log(2 * errors.size / _FALSE_ALARMS / 9))
    if not (failed := errors.max(axis=1) > limit).any():
        return None
    worst = int(errors.max(axis=1).argmax())
    (a, b), size = pairs[worst], correlation[worst, errors[worst].argmax()]
    quick, slow = (errors[failed] > _HINT).any(axis=0)
    if preset and PRESETS[preset].still:
        quick, slow = True, False
    full = [letter for letter, shows in (("Q", slow), ("R", quick)) if shows]
    more = f", as do {failed.sum() - 1} more pair(s)" if failed.sum() > 1 else ""
    wanted = ", ".join(f'"{letter}": "full"' for letter in full)
    notice = Notice(
        "correlated_channels",
        f"The residues of {names[a]} and {names[b]} correlate at {size:.2f}{more}, but the spec "
        "has no covariance between them. Each channel's own figures hold. A filter gains from "
        f"knowing it: set noise to {{{wanted}}}.",
        "serious" if abs(size) > _SERIOUS else "note",
    )
    return notice, _with_full(gathered.plan.spec, preset, full)


def _correlations(folds: Floats, a: Ints, b: Ints) -> tuple[Floats, Floats]:
    """Return each pair's correlation at both time scales, and its size in standard errors."""
    both = (folds[a] != 0) & (folds[b] != 0)
    count = both.sum(axis=2)
    # Ranks, or a stretch in which both channels are noisy would decide alone.
    ranks = np.where(both, folds[[a, b]], np.inf).argsort(axis=3).argsort(axis=3)
    below = np.where(both, (ranks + 1) / (count[..., None] + 1), 0.5)
    normal = below**0.14 - (1 - below) ** 0.14  # Tukey's, all but in proportion to the quantile
    unit = np.nan_to_num(normal / np.linalg.norm(normal, axis=3, keepdims=True))
    rho = np.clip((unit[0] * unit[1]).sum(axis=2), -0.999, 0.999)
    # Under a wrong model neighbouring sums are alike, and count for fewer (Bartlett's formula).
    alike = sum(
        np.prod((unit[..., lag:] * unit[..., :-lag]).sum(axis=3), axis=0)
        for lag in range(1, _LAGS + 1)
    )
    alike = np.maximum(alike, 0.0)
    effective = count / (1 + 2 * alike + alike**2)  # the square stands for the lags beyond
    errors = np.abs(np.arctanh(rho)) * np.sqrt(np.maximum(effective - 3, 0))  # Fisher's
    return rho, errors * (count >= _LEAST_SUMS)


def _with_full(spec: Spec, preset: str | None, full: list[str]) -> Spec | None:
    """None where the spec lists its own structures, or would outgrow the limits."""
    if isinstance(spec.noise, list):
        return None
    noise = (spec.noise or Shorthand()).model_dump() | dict.fromkeys(full, "full")
    try:
        # Octave sums are kept channel by channel, so the terms that need them must go.
        linear = spec if is_linear(spec) else white_spec(spec, preset)
        better = amended(linear, noise=noise)
        plan_for(better).check()
    except SpecError:
        return None
    return better
