import numpy as np
import pytest
from scipy import linalg, signal

from cmm.detector.response import coupling, measured_response
from cmm.detector.spectrum import Tally, departure, periodogram


def white(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("samples", [64, 65])
def test_the_periodogram_is_scipys_and_keeps_the_variance(samples):
    values = 3 + white(0, 7, samples)
    spectrum = periodogram(values)
    _, power = signal.periodogram(values - values.mean(), detrend=False, return_onesided=False)
    np.testing.assert_allclose(spectrum.power[1:], power.mean(axis=0)[1 : samples // 2 + 1])
    assert spectrum.count @ spectrum.power / spectrum.count.sum() == pytest.approx(
        values.var(ddof=1)
    )


def test_a_tally_does_not_depend_on_how_its_samples_arrive():
    values = white(1, 2, 70_001)
    whole, pieces = Tally.of(values), Tally(2)
    for piece in np.split(values, [1, 2, 1000, 4097, 8191, 8194, 12_289, 40_001, 40_002], axis=1):
        pieces.add(piece)
    np.testing.assert_allclose(pieces.spectrum().power, whole.power)
    # 70,001 samples make 2187 blocks of 32, whose transform gives the lowest frequencies.
    sums = values[:, : 2187 * 32].reshape(2, -1, 32).sum(axis=2)
    lowest = np.abs(np.fft.rfft(sums)[:, 1:20]) ** 2
    np.testing.assert_allclose(whole.power[1:20], lowest.mean(axis=0) / (2187 * 32))
    assert whole.frequency[1] == 1 / (2187 * 32)
    assert (np.diff(whole.frequency) > 0).all()


@pytest.mark.parametrize("poles", [[0.95], [0.97, 0.8], [0.9 + 0.08j, 0.9 - 0.08j]])
def test_a_short_periodogram_of_ac_coupled_noise_has_the_mean_that_its_covariance_gives(poles):
    poles, samples = np.array(poles, complex), 40
    impulse = signal.lfilter(np.poly([1] * len(poles)), np.poly(poles).real, np.eye(1, 3000)[0])
    covariance = linalg.toeplitz(np.correlate(impulse, impulse, "full")[2999:][:samples])
    waves = linalg.dft(samples, "sqrtn")[:21]
    expected = np.diag(waves @ covariance @ waves.conj().T).real
    np.testing.assert_allclose(coupling(poles, np.arange(21) / samples, samples), expected)


@pytest.mark.parametrize("shape", [(1, 5), (1, 3000), (300, 20), (1, 20_000)])
def test_white_noise_is_found_flat(shape):
    assert (
        sum(bool(departure(Tally.of(white(seed, *shape)), shape[1])) for seed in range(1000)) <= 1
    )


def test_a_dip_below_one_over_the_length_of_a_shot_counts_only_if_it_is_wide_enough():
    coupled = signal.lfilter([1, -1], [1, -0.999], white(2, 1, 1_000_000))
    # A sum over T samples loses 0.001 T/2 of its variance.
    assert departure(periodogram(coupled), span=400).ratio < 1
    assert departure(periodogram(coupled), span=10) is None


@pytest.mark.parametrize(
    ("order", "shape"), [(1, (1, 400_000)), (2, (1, 400_000)), (1, (2000, 200))]
)
def test_the_corner_and_the_gain_are_recovered(order, shape):
    sections = signal.butter(order, 0.002, "high", fs=1, output="sos")
    values = 5 * signal.sosfilt(sections, white(3, shape[0], shape[1] + 2000))[:, 2000:]
    response, _ = measured_response(values)
    assert (len(response.poles), len(response.taps)) == (order, 1)
    assert response.corner == pytest.approx(0.002, rel=3 * response.corner_error)
    assert response.corner_error < 0.08
    assert response.gain == pytest.approx(5, rel=0.005)
