"""Which axis is which: as the file states, as --axes says, by convention, or else refused."""

from itertools import permutations

import h5py
import numpy as np
import pytest
import xarray as xr

import cmm
from cmm.errors import InputError
from cmm.records.read_record import read_record

# (shot, bin, mode, I/Q)
PARTS = np.random.default_rng(20).normal(size=(6, 30, 3, 2))
ROLES = ("shot", "bin", "mode", "iq")
I, Q = PARTS[..., 0], PARTS[..., 1]  # noqa: E741


def assert_gives(expected, path, **options):
    current = read_record(path, **options).current
    np.testing.assert_allclose(current, expected, atol=1e-14, strict=True)


@pytest.mark.parametrize("order", list(permutations(range(4))))
def test_axes_may_come_in_any_order_if_the_user_or_the_file_names_them(save, order):
    values, axes = PARTS.transpose(order), [ROLES[axis] for axis in order]
    assert_gives(Q, save(values, ".npy"), axes=axes, phase=np.pi / 2, dt=1)
    assert_gives(I, save(xr.Dataset({"v": (axes, values)})), phase=0, dt=1)


def test_several_shot_axes_are_flattened_in_order(save, refusal):
    values = I[..., 0].reshape(2, 3, 30).transpose(0, 2, 1).copy()
    assert_gives(I[..., :1], save(values, ".npy"), axes="shot,bin,shot", dt=1)
    values[1, 7, 2] = np.nan
    assert "array[1, 7, 2]" in refusal(save(values, ".npy"), axes="shot,bin,shot", dt=1)


def test_a_missing_q_is_named_by_its_own_index(save, refusal):
    values = PARTS.copy()
    values[4, 5, 2, 1] = np.nan
    assert "array[4, 5, 2, 1]" in refusal(save(values, ".npy"), axes=ROLES, phase=0, dt=1)


@pytest.mark.parametrize(
    ("shape", "likeliest"),
    [
        ((3, 1, 2, 100), "shot,mode,iq,bin"),
        ((300, 1, 100, 2), "shot,mode,bin,iq"),
        ((2, 50, 100), "iq,shot,bin"),
        ((2, 5, 100), "iq,shot,bin"),
        ((10, 50, 100), "shot,shot,bin"),
    ],
)
def test_an_array_with_two_plausible_readings_is_refused_with_the_likeliest(
    save, refusal, shape, likeliest
):
    message = refusal(save(np.resize(PARTS, shape), ".npy"), phase=0, dt=1)
    assert str(shape) in message
    assert f"--axes {likeliest} " in message


@pytest.mark.parametrize("form", ["npy", "npz", "text"])
def test_two_rows_with_a_phase_are_i_and_q_of_one_shot(save, write, form):
    rows = PARTS[0, :, 0].T
    path = {
        "npy": lambda: save(rows, ".npy"),
        "npz": lambda: save({"v": rows, "t": np.arange(30.0)}, ".npz"),
        "text": lambda: write([",".join(map(repr, row)) for row in rows.tolist()]),
    }[form]()
    assert_gives(Q[:1, :, :1], path, phase=np.pi / 2, dt=1)
    assert_gives(PARTS[:1, :, 0], path, axes="mode,bin", dt=1)
    assert_gives(rows[..., None], path, axes="shot,bin", dt=1)


def test_axes_apply_to_the_columns_beside_a_tables_times(write, refusal):
    path = write([f"{n / 2},{i},{q}" for n, (i, q) in enumerate(PARTS[0, :, 0])])
    assert_gives(PARTS[:1, :, 0], path, axes="bin,mode")
    assert_gives(PARTS[0, :, 0].T[..., None], path, axes="bin,shot")
    assert_gives(Q[:1, :, :1], path, axes="bin,iq", phase=np.pi / 2)
    assert "--phase" in refusal(path, axes="bin,iq")
    for axes in ("bin", "shot,bin", "shot,bin,mode"):
        assert "leave out --axes" in refusal(path, axes=axes)


def test_an_option_that_cannot_apply_is_an_error(save, refusal):
    path = save(I, ".npy")
    assert "leave out --shots" in refusal(path, shots="rows", dt=1)
    assert "names 2 axes" in refusal(path, axes="shot,bin", dt=1)
    assert "not 2" in refusal(path, axes="shot,bin,iq", phase=0, dt=1)
    assert "complex" in refusal(save(1j * PARTS, ".npy"), axes=ROLES, phase=0, dt=1)
    named = save(xr.Dataset({"v": (ROLES[:3], I)}))
    assert "contradicts" in refusal(named, axes="bin,shot,mode", dt=1)
    for options in ({"axes": "shot,mode"}, {"axes": "bin,run"}, {"axes": "bin", "shots": "rows"}):
        with pytest.raises(InputError, match="--axes"):
            read_record(path, dt=1, **options)


def test_shots_that_were_taken_for_modes_are_blamed_and_not_the_vacuum(save, tmp_path):
    np.save(vacuum := tmp_path / "vacuum.npy", PARTS.ravel())
    path = save(np.resize(PARTS, (200, 50)), ".npy")
    with pytest.raises(InputError, match=r"record\.npy: .*\(200, 50\).*--shots rows") as caught:
        read_record(path, vacuum=vacuum, dt=1)
    assert "--columns" not in str(caught.value)
    for layout in ({"shots": "rows"}, {"axes": "shot,bin"}):
        assert read_record(path, vacuum=vacuum, dt=1, **layout).current.shape == (200, 50, 1)


def labber(path, values, unit="s", lengths=(30,)):
    with h5py.File(path, "w") as file:
        file["Traces/Signal"], file["Traces/Signal_N"] = values, lengths
        file["Traces/Signal_t0dt"] = [[-4e-9, 2e-9]]
        file["Traces/Signal"].attrs.update({"complex": values.shape[1] == 2, "x, unit": unit})
    return path


def test_labbers_traces_are_sample_by_part_by_shot(tmp_path, refusal):
    path, values = tmp_path / "log.hdf5", PARTS[:, :, 0].transpose(1, 2, 0)
    assert_gives(Q[:, 2:, :1], labber(path, values), phase=np.pi / 2, start=0)
    assert (read_record(path, phase=0).dt, read_record(path, phase=0).time_unit) == (2e-9, "s")
    assert "--phase" in refusal(path)
    assert_gives(I[:, :25, :1], labber(path, values[:, :1], lengths=[25]))
    assert "differ" in refusal(labber(path, values[:, :1], lengths=[25, 30] * 3))
    assert "spectrum" in refusal(labber(path, values, unit="Hz"), phase=0)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_record_of_channels_is_matched_to_the_model_by_its_detectors(save, tmp_path, order):
    model = cmm.Model(
        modes=[cmm.Mode(kappa=0.5, eta=0.8)],
        channels={"probe": {"operator": "Q", "rate": 0.3, "eta": 0.6}},
        hamiltonian="Q^3/6",
        nullifiers={"N": "P + t/2*Q^2"},
    )
    run = cmm.simulate(model, 1, 4, steps=50, save=2, keep_record=True, seed=1)
    saved = run.isel(detector=order)
    path, current = save(saved), saved.current
    np.save(plain := tmp_path / "plain.npy", run.current.transpose("detector", ...))
    unnamed = read_record(plain, axes="mode,shot,bin", dt=0.02)
    for record in (read_record(path), cmm.Record(current, 0.02), unnamed):
        filtered = cmm.filter_record(model, record, save=2)
        np.testing.assert_allclose(filtered.nullifier_mean, run.nullifier_mean, atol=1e-9)
    assert read_record(path, columns="probe").detectors == ("probe",)


def test_a_file_like_the_last_is_read_by_its_own_values_and_times(tmp_path, refusal):
    paths = [tmp_path / f"{n}.npz" for n in range(3)]
    for path, shot in zip(paths, I, strict=False):
        np.savez(path, v=np.asfortranarray(shot[None]), t=np.arange(30.0))
    assert_gives(I[:3], paths)
    np.savez(paths[2], v=I[2:3], t=np.arange(30.0) + (np.arange(30) > 9))
    with pytest.raises(InputError, match=r"2\.npz: t\[10\].*gap"):
        read_record(paths)
    np.savez(paths[2], v=np.where(I[2:3] == I[2, 4, 1], np.nan, I[2:3]), t=np.arange(30.0))
    with pytest.raises(InputError, match=r"2\.npz: v\[0, 4, 1\]"):
        read_record(paths)
