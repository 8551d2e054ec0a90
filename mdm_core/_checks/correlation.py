"""Channels that the spec takes for independent, tested against each other."""

from collections.abc import Iterable

import numpy as np

from mdm_core._arrays import Floats, Ints, transposed
from mdm_core._checks.notices import Advice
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
_ROUGHNESS = 0.7  # standard errors by which ranks may show more than the sums themselves
_LAGS = 4


def check_correlation(
    gathered: Gathered, preset: str | None, advised: Spec | None
) -> Advice | None:
    """Warn if scores move together that should not.

    Errors of the sensors show from sample to sample, and the process noise in long sums. The
    scores of separate parts should not correlate at all. Those of one part may, but they are
    white, and so correlate alike at both time scales.

    Args:
        advised: the spec that another warning suggests, whose remedy is kept.
    """
    plan, parts = gathered.plan, [tally.part for tally in gathered.tallies]
    names = [name for part in parts for name in part.model.channels]
    noise, several = plan.spec.noise or Shorthand(), plan.model.E.shape[1] > 1
    within = several and isinstance(noise, Shorthand) and noise.Q != "full"
    if len(names) < 2 or not (within or len(parts) > 1):
        return None
    folds = np.concatenate([tally.monitor.folds for tally in gathered.tallies], dtype=np.float64)
    if len(folds) < len(names):
        return None
    group = np.array([i for i, part in enumerate(parts) for _ in part.channels])
    a, b = np.nonzero(np.triu((group[:, None] != group) | within, 1))
    # The normal tail is exp(−z²/2) / (z √(2π)), and z √(2π) is about 9 here.
    limit = np.sqrt(2 * np.log(4 * len(a) / _FALSE_ALARMS / 9))
    if not (suspect := _rough_errors(folds)[a, b] > limit - _ROUGHNESS).any():
        return None
    a, b = a[suspect], b[suspect]
    correlation, count = _correlations(folds, a, b)
    fisher, coupled = np.arctanh(correlation), group[a] == group[b]
    fisher[coupled] -= fisher[coupled, :1]
    count[coupled] = 1 / (1 / count[coupled]).sum(axis=1, keepdims=True)
    errors = np.abs(fisher) * np.sqrt(count)
    if not (failed := errors.max(axis=1) > limit).any():
        return None
    worst = int(errors.max(axis=1).argmax())
    size = correlation[worst, errors[worst].argmax()]
    quick, slow = (errors[failed] > _HINT).any(axis=0)
    quick |= coupled[failed].any()  # their test compares the two scales, so either may be off
    if preset and PRESETS[preset].still:
        quick, slow = True, False
    full = [letter for letter, shows in (("Q", slow), ("R", quick)) if shows]
    more = f", as do {failed.sum() - 1} more pair(s)" if failed.sum() > 1 else ""
    wanted = ", ".join(f'"{letter}": "full"' for letter in full)
    notice = Notice(
        "correlated_channels",
        f"The residues of {names[a[worst]]} and {names[b[worst]]} correlate at {size:.2f}{more}, "
        "and the spec does not account for that. A filter gains from knowing it: set noise to "
        f"{{{wanted}}}.",
        "serious" if abs(size) > _SERIOUS else "note",
    )
    # Octave sums are kept channel by channel, so "full" cannot go with the terms that need them.
    spec = advised or (plan.spec if is_linear(plan.spec) else white_spec(plan.spec, preset))
    return Advice(notice, with_full(spec, full) or advised)


def _rough_errors(folds: Floats) -> Floats:
    """(m, m): a quick look, which spares most estimates the ranks."""
    sums = folds.swapaxes(0, 1)
    unit = sums / np.linalg.norm(sums, axis=2, keepdims=True)
    fisher = np.arctanh(0.999 * unit @ transposed(unit))
    return np.fmax(*np.abs(fisher)) * np.sqrt(folds.shape[2])


def _correlations(folds: Floats, a: Ints, b: Ints) -> tuple[Floats, Floats]:
    """Return each pair's correlation at both time scales, and 1 / the variance of its arctanh."""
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
    return rho, np.maximum(effective - 3, 0) * (count >= _LEAST_SUMS)


def with_full(spec: Spec, letters: Iterable[str]) -> Spec | None:
    """None where the spec lists its own structures, or would no longer work."""
    if isinstance(spec.noise, list):
        return None
    noise = (spec.noise or Shorthand()).model_dump() | dict.fromkeys(letters, "full")
    try:
        plan_for(better := amended(spec, noise=noise)).check()
    except SpecError:
        return None
    return better
