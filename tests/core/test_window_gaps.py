"""Long windows with gaps: projecting the gaps out equals an annihilator for each window."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdm_core._inputs.samples import Samples
from mdm_core._plan import plan_for
from mdm_core._sums.windowed.sliding import _EachWindow

COUNT = 90
MODELS = {
    "level": {"model": {"preset": "level"}},
    "track": {"model": {"preset": "constant_velocity"}},
    "correlated": {"model": {"preset": "level"}, "correlation_time": 5},
    "two channels": {"model": {"F": [[1, 0], [0.1, 0.9]], "H": [[1, 0], [0, 1000]]}},
    "known input": {"model": {"F": [[0.9]], "G": [[1]], "H": [[1]]}},
    "unknown input": {"model": {"F": [[0.9]], "G": [[1]], "H": [[1], [2]], "input": "unknown"}},
}


@pytest.mark.parametrize("efficient", [False, True])
@pytest.mark.parametrize("gaps", ["nulls", "missed", "outage"])
@pytest.mark.parametrize("name", MODELS)
def test_both_ways_give_the_same_terms(name, gaps, efficient):
    rng, part = np.random.default_rng(0), plan_for(MODELS[name]).whole_task.part
    z, interval = rng.normal(size=(COUNT, len(part.channels))).cumsum(axis=0) + 1e4, np.ones(COUNT)
    z[rng.random(z.shape) < 0.1] = np.nan
    if gaps == "missed":
        interval[[20, 70, 71]] = 2, 5, 3
    if gaps == "outage":
        z[30:65, 0] = np.nan
    u = rng.normal(size=(COUNT, part.model.known_inputs))
    steps, starts = part.steps(Samples(z, u, interval, {})), np.arange(COUNT - 29)
    terms = _EachWindow(
        part, steps, 30, rng.uniform(0.1, 2, len(part.known)) if efficient else None
    )

    for length in (30, 29):
        for quick, plain in zip(
            terms.of(starts, length), terms._of_any(starts, length), strict=True
        ):
            assert_allclose(quick, plain, rtol=1e-6, atol=1e-9 * np.abs(plain).max())
        if gaps == "nulls" or "input" not in name:
            assert terms._grid.terms(starts, length)[0].mean() > 0.7
