"""Angles and outcomes are read in step with the shots, and are never taken for the current."""

import h5py
import numpy as np
import pytest
import xarray as xr

from cmm.errors import InputError, RecordWarning
from cmm.records.measurements import read_measurements, read_values

_RNG = np.random.default_rng(23)
SHOTS, X, THETA = _RNG.normal(size=(12, 20)), _RNG.normal(size=(12, 2)), _RNG.random((12, 2))
ROWS = {"shots": "rows", "dt": 0.5}


def lines(heading, *columns):
    return [heading, *(",".join(map(repr, row)) for row in np.column_stack(columns).tolist())]


def assert_holds(found, shots, angles, outcomes):
    if shots is None:
        assert found.record is None
    else:
        assert found.record.current[..., 0].tolist() == shots.tolist()
    assert found.angles.tolist() == np.reshape(angles, (len(outcomes), -1)).tolist()
    assert found.outcomes.tolist() == np.reshape(outcomes, (len(outcomes), -1)).tolist()


def refused(files, *names, **options):
    with pytest.raises(InputError) as caught:
        read_measurements(files, *names, **options)
    return str(caught.value)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".v73.mat", ".h5"])
def test_arrays_beside_the_record_follow_its_shots(save, suffix):
    path = save({"trace": SHOTS, "theta": THETA[:, 0], "x": X[:, 0]}, suffix)
    assert_holds(read_measurements(path, "theta", "x", **ROWS), SHOTS, THETA[:, 0], X[:, 0])
    assert_holds(read_measurements(path, "theta", "x", variable="none"), None, THETA[:, 0], X[:, 0])
    assert "--variable none" in refused(path, "theta", "x")


@pytest.mark.parametrize("record", [SHOTS, None])
def test_several_modes_may_be_an_axis_a_list_or_numbered_names(save, record):
    content, options = ({}, {}) if record is None else ({"trace": record}, ROWS)
    path = save(content | {"theta": THETA, "x_2": X[:, 1], "x_1": X[:, 0]}, ".npz")
    for outcome in ("x", "x_1,x_2", ["x_1", "x_2"]):
        assert_holds(read_measurements(path, "theta", outcome, **options), record, THETA, X)
    dataset = xr.Dataset({"theta": (("mode", "run"), THETA.T), "x": (("run", "mode"), X)})
    assert_holds(read_measurements(save(dataset), "theta", "x"), None, THETA, X)


def test_each_shot_knows_its_file_and_place_and_one_angle_serves_a_file(tmp_path):
    paths = [tmp_path / f"{n}.h5" for n in range(3)]
    for n, part in enumerate([slice(0, 5), slice(5, 6), slice(6, 12)]):
        with h5py.File(paths[n], "w") as file:
            file["trace"], file["x"], file.attrs["theta"] = SHOTS[part], X[part, 0], n / 4
    found = read_measurements(paths, "theta", "x", **ROWS)
    assert found.file_index.tolist() == [0] * 5 + [1] + [2] * 6
    assert found.place.tolist() == [0, 1, 2, 3, 4, 0, 0, 1, 2, 3, 4, 5]
    assert_holds(found, SHOTS, found.file_index / 4, X[:, 0])
    assert read_measurements(paths, variable="trace", **ROWS).outcomes is None


def test_a_table_of_shots_may_hold_them_as_columns(save, write):
    heading = ",".join(["shot", "theta", *(f"s{n}" for n in range(20)), "x", "temperature"])
    path = write(lines(heading, np.arange(12), THETA[:, 0], SHOTS, X))
    assert_holds(read_measurements(path, "theta", "x", **ROWS), SHOTS, THETA[:, 0], X[:, 0])
    assert read_measurements(path, **ROWS).record.current[..., 0].tolist() == SHOTS.tolist()
    assert "--shots rows" in refused(path, "theta", "x")
    bare = save(np.c_[THETA[:, 0], X[:, 0], SHOTS], ".npy")
    assert_holds(read_measurements(bare, 1, 2, **ROWS), SHOTS, THETA[:, 0], X[:, 0])
    timed = save(np.r_[[[np.nan, np.nan, *np.arange(20) / 2]], np.load(bare)], ".npy")
    assert_holds(read_measurements(timed, 1, 2, shots="rows"), SHOTS, THETA[:, 0], X[:, 0])


def test_numbered_columns_of_two_kinds_are_kept_with_a_warning(write):
    heading = ",".join(["pre1", "pre2", *(f"s{n}" for n in range(18))])
    with pytest.warns(RecordWarning, match="pre#, s#"):
        found = read_measurements(write(lines(heading, SHOTS)), **ROWS)
    assert found.record.current[..., 0].tolist() == SHOTS.tolist()


def test_a_table_with_no_record_may_have_other_columns(write):
    path = write(lines("time,theta,x,temperature", np.arange(12), THETA[:, 0], X))
    assert_holds(
        read_measurements([path, path], "theta", "x"), None, *np.tile([THETA, X], (2, 1))[..., 0]
    )


@pytest.mark.parametrize("where", ["preamble", "columns"])
def test_a_file_of_one_shot_has_them_above_or_beside_its_samples(write, where):
    paths, times = [], np.arange(20) / 2
    for n, (theta, x) in enumerate(zip(THETA[:3, 0], X[:, 0], strict=False)):
        content = [f"theta,{theta}", f"x,{x}", *lines("time,CH1", times, SHOTS[n])]
        if where == "columns":
            content = lines("time,theta,CH1,x", times, [theta] * 20, SHOTS[n], [x] * 20)
        paths.append(write(content, f"{n}.csv"))
    assert_holds(read_measurements(paths, "theta", "x"), SHOTS[:3], THETA[:3, 0], X[:3, 0])


def test_values_follow_several_axes_of_shots_by_name_or_by_length(save):
    grid, x, angles = SHOTS.reshape(3, 4, 20), X[:, 0].reshape(3, 4), np.repeat(THETA[:3, 0], 4)
    options = {"axes": "shot,shot,bin", "dt": 1}
    path = save({"v": grid, "x": x.T, "theta": THETA[:3, 0]}, ".npz")
    assert_holds(read_measurements(path, "theta", "x", **options), SHOTS, angles, X[:, 0])
    square = {"v": (("a", "b", "t"), grid[:, :3]), "x": (("b", "a"), x[:, :3].T)}
    path = save(xr.Dataset(square | {"theta": ("a", THETA[:3, 0])}))
    found = read_measurements(path, "theta", "x", **options)
    assert_holds(found, grid[:, :3].reshape(9, 20), np.repeat(THETA[:3, 0], 3), x[:, :3].ravel())
    path = save({"v": grid[:, :3], "x": x[:, :3], "theta": THETA[:3, 0]}, ".npz")
    assert "3 × 3 shot(s)" in refused(path, "theta", "x", **options)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x": X[1:, 0]}, "11 value(s), but there are 12 shot(s)"),
        ({"x": 0.3}, "1 value(s), but there are 12 shot(s)"),
        ({"theta": THETA[:4, 0]}, "4 angles for 12 shot(s)"),
        ({"x": np.where(np.arange(12) == 7, np.nan, X[:, 0])}, "x[7] is nan"),
        ({"x": 1j * X[:, 0]}, "complex"),
    ],
)
def test_values_that_do_not_match_the_shots_are_refused_with_the_file(save, change, words):
    path = save({"trace": SHOTS, "theta": THETA[:, 0], "x": X[:, 0]} | change, ".npz")
    message = refused(path, "theta", "x", **ROWS)
    assert message.startswith(str(path))
    assert words in message


def test_unknown_names_and_mixed_files_are_refused(save, tmp_path):
    values = {"theta": THETA[:, 0], "x": X[:, 0]}
    path = save(values, ".npz")
    assert "one of theta, x" in refused(path, "phi", "x")
    assert "same values" in refused(path, "x", "x")
    assert "holds no record" in refused(path, "theta", "x", dt=1)
    assert "'shot' is not an option" in refused(path, "theta", "x", shot="rows")
    np.savez(other := tmp_path / "other.npz", current=SHOTS[..., None], dt=1, **values)
    for files in ([path, other], [other, path]):
        assert "some do not" in refused(files, "theta", "x")


def test_the_vacuums_outcomes_need_no_name_if_they_are_alone(save, write):
    assert read_values(save(X, ".npy"), "x").tolist() == X.tolist()
    assert read_values(write(lines("volts", X[:, 0])), "x").tolist() == X[:, :1].tolist()
    assert (
        read_values(write(lines("theta,x", THETA[:, 0], X[:, 0])), "x").tolist()
        == X[:, :1].tolist()
    )
