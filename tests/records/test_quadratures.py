"""Complex and I/Q records."""

import numpy as np
import pytest
import xarray as xr

from cmm.records.read_record import read_record

ALONG, ACROSS = np.random.default_rng(10).normal(size=(2, 300))
PHASE = 0.7
IQ = (ALONG + 1j * ACROSS) * np.exp(1j * PHASE)
TIMES = np.arange(300) * 0.5
TURNS = [f"{n * 0.25},{value}" for n, value in enumerate(IQ.view(float))]
TEKTRONIX = ["Sample Interval,0.25", "Record Length,600", "IQ_span,8e7", "", "TIME,CH1"]
MATLAB = {"waveformType": "IQ", "sampleInterval": 0.25, "recordLength": 600, "IQData": IQ}
FORMS = {
    "complex array": ({"current": IQ, "dt": 0.5}, ".npz"),
    "complex HDF5": ({"current": IQ, "t": TIMES}, ".h5"),
    "MATLAB 7.3": ({"z": IQ.view([("real", float), ("imag", float)]), "dt": 0.5}, ".v73.mat"),
    "Tektronix MATLAB": (MATLAB, ".mat"),
    "times inside": (np.c_[TIMES, IQ], ".npy"),
    "arrays": ({"Q": IQ.imag, "I": IQ.real, "t": TIMES}, ".npz"),
    "NetCDF": (xr.Dataset({"I": ("t", IQ.real), "Q": ("t", IQ.imag)}, {"t": TIMES}), ".nc"),
    "columns": (["t,Q (V),I (V)", *map("{},{},{}".format, TIMES, IQ.imag, IQ.real)], None),
    "parts": (["t,real,imag", *map("{},{},{}".format, TIMES, IQ.real, IQ.imag)], None),
    "interleaved": ([*TEKTRONIX, *TURNS], None),
}


def test_the_pairs_of_two_modes_are_asked_for_as_pairs(write, refusal):
    rows = map("{0},{1},{2},{1},{2}".format, TIMES, IQ.real, IQ.imag)
    path = write(["t,I1,Q1,I2,Q2", *rows])
    assert "each mode's I and then its Q with --columns" in refusal(path, phase=PHASE)
    record = read_record(path, phase=PHASE, columns=["I1", "Q1", "I2", "Q2"])
    np.testing.assert_allclose(record.current[0].T, [ALONG, ALONG], atol=1e-14)


@pytest.mark.parametrize("form", FORMS)
def test_iq_data_need_a_phase_and_then_give_that_quadrature(save, write, refusal, form):
    content, suffix = FORMS[form]
    path = save(content, suffix) if suffix else write(content)
    assert "--phase" in refusal(path)
    record = read_record(path, phase=PHASE)
    np.testing.assert_allclose(record.current.ravel(), ALONG, atol=1e-14)
    assert (record.dt, record.provenance["phase"]) == (0.5, PHASE)
    across = read_record(path, phase=PHASE + np.pi / 2, start=1, stop=3)
    np.testing.assert_allclose(across.current.ravel(), ACROSS[2:6], atol=1e-14)


def test_named_columns_come_in_pairs_and_each_mode_may_have_its_phase(write, refusal):
    path = write(["a,b,c,d", *map("{0.real},{0.imag},{1.real},{1.imag}".format, IQ, 1j * IQ)])
    options = {"dt": 1, "columns": "a,b,c,d"}
    record = read_record(path, phase=[PHASE, PHASE + np.pi], **options)
    np.testing.assert_allclose(record.current[0].T, [ALONG, ACROSS], atol=1e-14)
    assert "3 numbers" in refusal(path, phase="0,1,2", **options)


def test_real_currents_have_no_phase(write, refusal):
    path = write(["t,current_1,current_2", *map("{},{},{}".format, TIMES, ALONG, ACROSS)])
    assert "leave out --phase" in refusal(path, phase=0)
    assert "leave out --phase" in refusal(path, phase=0, columns=2)


def test_the_vacuum_is_read_at_the_same_phase(save, tmp_path):
    noise = np.random.default_rng(11).normal(size=(2, 20_000))
    np.save(vacuum := tmp_path / "vacuum.npy", noise[0] + 3j * noise[1])
    record = read_record(save(IQ, ".npy"), dt=1, phase=np.pi / 2, vacuum=vacuum)
    assert record.provenance["gain"] == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("rest", [TURNS[21:-1], TURNS[19:-1], ["a note", *TURNS[20:-1]]])
def test_a_row_too_few_or_too_many_never_swaps_i_and_q(write, refusal, rest):
    path = write([*TEKTRONIX[2:], *TURNS[:20], *rest])
    assert "line 24:" in refusal(path, phase=0, start=20, stop=30)
    assert read_record(path, phase=0, stop=5).current.ravel().tolist() == IQ.real[:10].tolist()
