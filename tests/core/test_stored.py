"""Named fields, which let a release add to the stored state without a migration."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mdm_core import StateError
from mdm_core._arrays import fill_from
from mdm_core._stored.fields import pack_fields, unpack_fields


def test_new_arrays_entries_and_rows_keep_their_defaults():
    old = {"part": {"gate": np.array([(1, [2.0, 3.0])], [("seen", "<i8"), ("sums", "<f8", 2)])}}
    record = np.dtype([("added", "<f8"), ("sums", "<f8", 3), ("seen", "<i8")])
    new = {"part": {"gate": np.array([(9, [9, 9, 9], 9)], record), "more": np.full(2, 9.0)}}

    fill_from(unpack_fields(pack_fields(old | {"dropped": np.zeros(4)})), new)

    assert_array_equal(new["part"]["gate"], np.array([(9, [2, 3, 9], 1)], record))
    assert_array_equal(new["part"]["more"], [9, 9])


def test_fields_that_hold_objects_are_never_read():
    with pytest.raises(StateError, match="damaged"):
        unpack_fields(pack_fields({"pointer": np.array([None])}))
