import numpy as np
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import cmm
from cmm.reports.plots.record import MAX_BINS, record_figure


def filtered(shots, times, kind="nullifier", modes=(1,)):
    """Means that rise at a rate of the shot's number, with a variance of 4."""
    coordinates = {"trajectory": range(shots), "time": times, kind: ["N"], "mode": list(modes)}
    data = xr.Dataset(coords=coordinates)
    mean = (data.trajectory * data.time).expand_dims({kind: ["N"]}, axis=-1)
    if kind == "observable":
        return data.assign(expectation=mean)
    return data.assign(nullifier_mean=mean, nullifier_variance=0 * mean + 4)


def test_the_band_of_a_filtered_record_starts_at_the_vacuum_deviation(drawn):
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian="Q^2", nullifiers={"N": "P"})
    current = np.random.default_rng(0).normal(scale=10, size=100)
    record = cmm.Record(current, dt=0.01, time_unit="µs")
    data = cmm.filter_record(model, record)
    figure = drawn(record_figure(record, data))
    assert_allclose(figure.one("current").get_data().values, current)
    assert_allclose(figure.one("nullifier_mean", 1).get_ydata(), data.nullifier_mean.squeeze())
    time, edge = figure.panels[1].collections[0].get_paths()[0].vertices.T
    assert_allclose(abs(edge[time == 0]), 0.5**0.5)
    assert figure.panels[1].get_xlabel() == "time (µs)"


def test_a_long_current_is_averaged_over_its_whole_length(drawn):
    bins = 1_000_003
    record = cmm.Record(np.arange(bins) + 0.5, dt=1.0)
    figure = drawn(record_figure(record, filtered(1, np.arange(bins + 1.0))))
    means, edges, _ = figure.one("current").get_data()
    assert len(means) <= MAX_BINS
    assert (edges[0], edges[-1]) == (0, bins)
    assert_allclose(means, (edges[1:] + edges[:-1]) / 2)
    assert figure.one("nullifier_mean", 1).get_xdata()[-1] == bins
    assert "averaged over 4,001 bins" in figure.heading


def test_a_few_of_many_shots_are_shown_for_each_mode(drawn):
    current = np.arange(1001.0)[:, None, None] * np.ones((5, 1)) * [1, -1]
    record = cmm.Record(current, dt=0.2, modes=(3, 1))
    figure = drawn(record_figure(record, filtered(1001, [0.0, 1.0], "observable", (1, 3))))
    assert [steps.get_data().values[0] for steps in figure.all("current", 1)] == [0, -500, -1000]
    assert figure.panels[1].get_ylabel().startswith("current 1")
    assert [line.get_ydata()[-1] for line in figure.all("expectation", 2)] == [0, 500, 1000]
    assert "Showing 3 of the 1,001 shots" in figure.heading


def test_the_vacuums_spectrum_is_drawn_in_hertz_with_and_without_its_response(drawn, tmp_path):
    noise = np.random.default_rng(0).normal(size=200_000)
    np.save(tmp_path / "vacuum.npy", lfilter([0.3], [1, -0.7], noise))
    files = {"path": tmp_path / "vacuum.npy", "vacuum": tmp_path / "vacuum.npy"}
    record = cmm.read_record(**files, dt=0.01, time_unit="us", average=2, whiten=True)
    figure = drawn(record_figure(record, filtered(1, [0.0, 1.0])))
    hertz, power = figure.one("as recorded", 2).get_data()
    expected = abs(0.3 / (1 - 0.7 * np.exp(2j * np.pi * hertz * 1e-8))) ** 2
    assert_allclose(power[hertz > 5e6], expected[hertz > 5e6], rtol=0.2)
    assert_allclose(figure.one("response divided out", 2).get_ydata()[hertz > 5e6], 1, rtol=0.2)
    assert figure.panels[2].get_xlabel() == "frequency (Hz)"
