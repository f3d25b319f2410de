import dataclasses
import pickle

import numpy as np
import pytest
import xarray as xr

from cmm.errors import InputError
from cmm.records.record import Record


@pytest.mark.parametrize(
    ("given", "kept"), [((5,), (1, 5, 1)), ((5, 2), (1, 5, 2)), ((3, 5, 2), (3, 5, 2))]
)
def test_current_is_always_trajectory_bin_mode(given, kept):
    values = np.arange(np.prod(given)).reshape(given)
    current = Record(np.asfortranarray(values), 0.1).current
    assert (current.shape, current.dtype, current.flags.c_contiguous) == (kept, np.float64, True)
    assert current.ravel().tolist() == values.ravel().tolist()


def test_a_record_cannot_be_changed_even_through_the_callers_array():
    values = np.ones((1, 3, 1))
    record = Record(values, 0.1)
    values[:] = 7
    assert record.current.sum() == 3
    with pytest.raises(ValueError, match="read-only"):
        record.current[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        record.dt = 1


def test_a_record_can_be_sent_to_another_process():
    copy = pickle.loads(pickle.dumps(Record([1, 2], 0.5, modes=[3], provenance={"gain": 2.0})))
    assert (copy.dt, copy.modes, copy.provenance) == (0.5, (3,), {"gain": 2.0})


@pytest.mark.parametrize(
    ("current", "words"),
    [
        ([1, np.nan], r"current\[1\] is nan"),
        ([[1, 2], [3, np.inf]], r"current\[1, 1\] is inf"),
        ([1j], "complex"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), "masked"),
        ([np.ma.array([1.0, 2.0], mask=[0, 1])], "masked"),
        ([], "empty"),
        (["1"], "real numbers"),
        ([True], "real numbers"),
        ([[1], [1, 2]], "differ in length"),
        (1.0, "0 dimensions"),
        (np.ones((1, 1, 1, 1)), "4 dimensions"),
    ],
)
def test_an_unusable_current_is_refused(current, words):
    with pytest.raises(InputError, match=words):
        Record(current, 0.1)


@pytest.mark.parametrize("dt", [0, -1, np.nan, np.inf, "one", None, True, 1j, [1.0], 10**400])
def test_dt_is_a_positive_number(dt):
    with pytest.raises(InputError, match="dt"):
        Record([1.0], dt)


@pytest.mark.parametrize("modes", [[1], [0, 1], [1, 1], [1.5, 2], "12", 2])
def test_modes_are_numbered_from_one_and_match_the_columns(modes):
    with pytest.raises(InputError, match="modes"):
        Record(np.ones((3, 2)), 0.1, modes=modes)


def test_a_labelled_mode_with_no_current_is_left_out():
    values = [[1.0, np.nan, 3.0], [2.0, np.nan, 4.0]]
    record = Record(xr.DataArray(values, dims=("bin", "mode"), coords={"mode": [1, 2, 3]}), 0.1)
    assert (record.modes, record.current.tolist()) == ((1, 3), [[[1, 3], [2, 4]]])
