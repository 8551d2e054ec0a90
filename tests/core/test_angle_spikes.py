"""Unwrapping beside changes of about half a turn."""

import numpy as np
import pytest

from mdm_core import fit
from tests.support.records import assert_near, codes, level, streamed

HEADING = {"model": {"preset": "level"}, "angles": [0], "angle_unit": "deg"}


@pytest.mark.parametrize("estimate", [fit, streamed])
def test_a_flipped_heading_is_a_spike_and_slips_no_turn(estimate):
    z = level(4000, q=20, r=9)
    z[211::211] += 175

    result = estimate(HEADING, z % 360)

    assert codes(result) == {"outliers"}
    assert result.filter["Q"][0, 0] == pytest.approx(20, rel=0.15)


def test_a_wheel_that_turns_almost_half_a_turn_in_each_sample_is_followed():
    z = 168 * np.arange(3000) + level(3000)

    assert_near(fit(HEADING | {"terms": ["drift"]}, z % 360), [0.1, 1])
