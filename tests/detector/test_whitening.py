"""Simulated shots through simulated detectors, read as a user would read them."""

import re
import warnings

import numpy as np
import pytest
from scipy import signal

import cmm
from cmm.detector.response import Response
from cmm.detector.whitening import Whitener

DT, GAIN, OFFSET, BEFORE = 0.01, 0.002, 0.1, 3000  # µs, volts, volts, samples
MODEL = cmm.Model(
    modes=[cmm.Mode(kappa=0.5, eta=0.8, squeezing_db=7)],
    hamiltonian="Q^3/6",
    nullifiers={"N": "P + t/2*Q^2"},
)


def high_pass(megahertz, order=1):
    return signal.butter(order, megahertz, "high", fs=1 / DT, output="sos")


def low_pass(megahertz):
    pole = np.exp(-2 * np.pi * megahertz * DT)
    return np.array([[1 - pole, 0, 0, 1, -pole, 0]])


FLAT = np.array([[1.0, 0, 0, 1, 0, 0]])


def shot_noise(seed, *shape):
    return np.random.default_rng(seed).normal(0, DT**-0.5, shape)


@pytest.fixture(scope="module")
def truth():
    return cmm.simulate(MODEL, 2, 1000, steps=200, keep_record=True, seed=4, save=2)


@pytest.fixture
def read(tmp_path, truth):
    """The record that a detector gives, and the warnings about it."""

    def through(sections, lead=0, added=0.0, vacuum=400_000, **options):
        def detected(current):
            noise = (
                added(current.shape) if callable(added) else added * shot_noise(9, *current.shape)
            )
            return OFFSET + GAIN * (signal.sosfilt(sections, current) + noise)

        shots = detected(np.c_[shot_noise(1, 1000, BEFORE), truth.current.values[..., 0]])
        np.save(tmp_path / "shots.npy", shots[:, BEFORE - lead :])
        np.save(tmp_path / "vacuum.npy", detected(shot_noise(2, BEFORE + vacuum))[BEFORE:])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            record = cmm.read_record(
                tmp_path / "shots.npy",
                **{"dt": DT, "shots": "rows", "start": lead * DT, "time_unit": "us"} | options,
                vacuum=tmp_path / "vacuum.npy",
            )
        return record, " ".join(str(warning.message) for warning in caught)

    return through


def missed(record, truth):
    """What the record's errors add to the variance of 0.718 that the displacements can achieve."""
    with warnings.catch_warnings(action="ignore", category=cmm.RecordWarning):
        found = cmm.filter_record(MODEL, record, save=2)
    return np.var(found.nullifier_mean.values[:, -1] - truth.nullifier_mean.values[:, -1])


def number(pattern, text):
    return float(re.search(pattern, text)[1])


@pytest.mark.parametrize("average", [1, 20])
@pytest.mark.parametrize("kilohertz", [200, 20])
def test_ac_coupling_is_named_with_its_corner_however_wide_the_bins(read, kilohertz, average):
    _, said = read(high_pass(kilohertz / 1000), average=average)
    assert number(r"AC coupling, with a corner near (\S+) kHz", said) == pytest.approx(
        kilohertz, rel=0.25
    )
    assert "--whiten" in said


def test_a_flat_detector_and_a_harmless_corner_pass_in_silence(read):
    assert read(FLAT)[1] == read(high_pass(0.001))[1] == ""


def test_shot_noise_keeps_the_variance_one_through_the_corner_that_is_left():
    """A corner far above the usual ones, since the baseline adds so little to the variance."""
    response = Response(scale=1.0, poles=np.array([0.8]), floor=0.0, taps=np.ones(1))
    whitener = Whitener(response, vacuum=(1, 10**6), lead=0, samples=200)
    noise = np.random.default_rng(0).normal(size=(1, 400_000))
    assert whitener.coupled(noise, 1.0).var() == pytest.approx(1, abs=0.01)


def test_a_coupling_that_a_short_vacuum_cannot_show_is_still_reported_after_whitening(read):
    record, _ = read(high_pass(0.2), lead=2000, vacuum=1500, whiten=True)
    assert record.noise[0].corner == 0
    with pytest.warns(cmm.RecordWarning, match="AC coupling.* vacuum trace is too short"):
        cmm.filter_record(MODEL, record, save=2)


def test_an_offset_that_a_short_vacuum_leaves_is_reported_once_it_does_harm(tmp_path, truth):
    """The vacuum is ten shots long, and its mean is off by 0.3 or by 2 standard errors."""

    def filtered(errors):
        vacuum = shot_noise(2, 2000)
        np.save(tmp_path / "vacuum.npy", vacuum - vacuum.mean() + errors / (2000 * DT) ** 0.5)
        np.save(tmp_path / "shots.npy", truth.current.values[..., 0])
        files = {"path": tmp_path / "shots.npy", "vacuum": tmp_path / "vacuum.npy"}
        record = cmm.read_record(**files, dt=DT, shots="rows")
        cmm.filter_record(MODEL, record, save=2)
        return missed(record, truth)

    assert filtered(0.3) < 0.05 * 0.718
    with pytest.warns(cmm.RecordWarning, match="an offset.*100 shots long"):
        assert filtered(2) > 0.05 * 0.718


def test_a_narrow_bandwidth_is_named_until_the_bins_are_wide_enough(read):
    assert number(r"narrow bandwidth, of about (\S+) MHz", read(low_pass(5))[1]) == pytest.approx(
        5, rel=0.05
    )
    # These 150 bins are too few to show their own correlation, which is about 0.1.
    assert "narrow bandwidth" in read(low_pass(5), average=20, vacuum=3000)[1]
    assert read(low_pass(5), average=200)[1] == ""


def test_a_mains_line_is_named(read):
    def hum(shape):
        return 1.0 * np.sin(2 * np.pi * 0.05 * DT * np.arange(shape[-1]))

    # The trace lasts 4 s or 4 ms, so it tells a frequency to 1 part in 200.
    for unit, pattern in (("ms", r"a mains line at (\S+) Hz"), ("us", r"a line at (\S+) kHz")):
        said = read(FLAT, added=hum, time_unit=unit)[1]
        assert number(pattern, said) == pytest.approx(50, abs=0.25)


def test_a_drifting_offset_is_named(read):
    def drift(shape):
        return signal.lfilter([0.001], [1, -0.999], shot_noise(5, *shape)) * 3

    assert "slow noise" in read(FLAT, added=drift)[1]


@pytest.mark.parametrize("sections", [high_pass(0.2), np.r_[high_pass(0.2), low_pass(5)]])
def test_with_a_long_lead_whitening_wins_back_nearly_all(read, truth, sections):
    record, said = read(sections, lead=2000, whiten=True)
    assert said == ""
    assert missed(record, truth) < 0.76 - 0.718
    assert record.provenance["gain"] == pytest.approx(GAIN, rel=0.02)
    cmm.filter_record(MODEL, record, save=2)  # which finds nothing to warn of


def test_the_baselines_error_is_the_least_that_the_lead_allows(read, truth):
    record, _ = read(high_pass(0.2), lead=2000, whiten=True)
    errors = (record.current - truth.current.values).mean(axis=(1, 2))
    # The capacitor's variance is worth as much as a lead of two of its time constants.
    least = 1 / (20 + 2 / (2 * np.pi * 0.2))
    assert errors.var() == pytest.approx(least, rel=3 * np.sqrt(2 / 1000))
    assert np.mean(record.noise[0].baseline ** 2) / DT == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("lead", [0, 10])
def test_a_low_pass_is_undone_sample_by_sample(read, truth, lead):
    record, said = read(low_pass(5), lead=lead, whiten=True)
    errors = (record.current - truth.current.values) * np.sqrt(DT)
    assert said == ""
    assert np.abs(errors[:, 1:]).max() < 0.05
    assert record.current[:, 0].var() * DT == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("lead", [0, 200])
@pytest.mark.parametrize(
    ("sections", "added"),
    [
        (high_pass(0.02), 0),
        (high_pass(0.2), 0),
        (high_pass(2), 0),
        (high_pass(0.2, 2), 0),
        (high_pass(0.2), 0.1),
    ],
)
def test_whitening_never_does_worse_than_leaving_the_record_alone(
    read, truth, sections, added, lead
):
    alone, whitened = (read(sections, lead, added, whiten=whiten)[0] for whiten in (False, True))
    # Where next to nothing can be gained, the two differ by their estimates of the gain.
    assert missed(whitened, truth) < 1.01 * missed(alone, truth)


def test_the_lead_that_a_warning_asks_for_is_enough(read):
    _, said = read(high_pass(0.2), lead=200, whiten=True)
    assert "lead is too short" in said
    needed = number(r"at least (\S+) µs", said)
    assert needed == pytest.approx(10 * 2 - 2 / (2 * np.pi * 0.2), rel=0.06)
    assert read(high_pass(0.2), lead=round(needed / DT), whiten=True)[1] == ""


def test_no_lead_is_asked_for_where_none_would_do(read):
    assert "no lead" in read(high_pass(0.2), lead=200, added=0.2, whiten=True)[1]


def test_a_flat_detector_is_left_alone(read):
    alone, whitened = (read(FLAT, 100, whiten=whiten)[0] for whiten in (False, True))
    np.testing.assert_allclose(whitened.current, alone.current, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*lead is too short")
@pytest.mark.parametrize("lead", [100, 2000])
def test_whitening_is_causal_and_linear_and_takes_each_column_by_its_own_response(tmp_path, lead):
    def detected(current):
        sections = np.r_[high_pass(0.2), low_pass(8)], low_pass(3)
        return np.stack([signal.sosfilt(s, x) for s, x in zip(sections, current, strict=True)], -1)

    def whitened(current, **options):
        np.save(tmp_path / "shot.npy", detected(current)[None])
        files = {"path": tmp_path / "shot.npy", "vacuum": tmp_path / "vacuum.npy"}
        return cmm.read_record(**files, dt=DT, start=lead * DT, whiten=True, **options).current[0]

    np.save(tmp_path / "vacuum.npy", detected(shot_noise(2, 2, 100_000))[None])
    current = shot_noise(3, 2, lead + 200)
    first = whitened(current)
    np.testing.assert_allclose(first[:, 1], current[1, lead:], atol=0.5)
    np.testing.assert_allclose(
        whitened(current, invert=True, average=4), -first.reshape(-1, 4, 2).mean(1), atol=1e-6
    )
    current[:, -50:] += 30
    later = whitened(current)
    np.testing.assert_allclose(later[:-50], first[:-50], atol=1e-9)
    assert (later - first)[-50] == pytest.approx(30, rel=0.03)
