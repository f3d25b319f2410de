"""I/Q data at an intermediate frequency, and a signal that lies elsewhere than it was sought."""

import numpy as np
import pytest

import cmm

STEP = 0.02
_RNG = np.random.default_rng(24)
TIMES = STEP * np.arange(100)
MODEL = cmm.Model(
    modes=[cmm.Mode(kappa=0.5, eta=0.8, squeezing_db=7)],
    hamiltonian="Q^3/6",
    nullifiers={"N": "P + t/2*Q^2"},
)


def noise(*shape):
    return _RNG.normal(0, STEP**-0.5, (*shape, 2)) @ [1, 1j]


@pytest.fixture(scope="module")
def baseband():
    """Simulated currents in I, and shot noise alone in Q."""
    run = cmm.simulate(MODEL, 2, 400, steps=100, save=2, keep_record=True, seed=3)
    return run.current.values[..., 0] + 1j * noise(400, 100).imag


def modulated(values, carrier, phase, times=TIMES):
    return values * np.exp(2j * np.pi * carrier * times + 1j * phase)


@pytest.mark.parametrize("carrier", [5.3, -5.3, 61])
def test_the_carrier_is_removed_with_t_0_at_the_start_and_before_averaging(save, carrier):
    wanted = noise(3, 100)
    path = save(modulated(wanted, carrier, 0.4, TIMES - 0.14), ".npy")
    options = {"shots": "rows", "dt": STEP, "start": 0.14, "phase": 0.4, "average": 3}
    record = cmm.read_record(path, carrier=carrier, **options)
    expected = wanted.real[:, 7:].reshape(3, 31, 3).mean(axis=2)
    np.testing.assert_allclose(record.current[..., 0], expected, atol=1e-11)
    assert record.provenance["carrier"] == carrier


def test_the_carrier_is_in_the_unit_that_times_are_converted_to(save):
    wanted = noise(100)
    path = save({"v": modulated(wanted, 5, 0), "t_ns": 1000 * TIMES}, ".npz")
    record = cmm.read_record(path, phase=0, carrier=5, time_unit="us", gain=1)
    np.testing.assert_allclose(record.current.ravel(), wanted.real, atol=1e-11)


@pytest.mark.parametrize("whiten", [False, True])
def test_the_vacuum_removes_the_digitisers_offset_and_a_leaking_carrier(save, tmp_path, whiten):
    def volts(values):
        return 0.01 * modulated(values + 20, 5, 0.4, TIMES - 0.14) + (0.5 - 0.2j)

    wanted = noise(5, 100)
    np.save(vacuum := tmp_path / "vacuum.npy", volts(noise(2000, 100)))
    options = {"shots": "rows", "dt": STEP, "start": 0.14, "vacuum": vacuum, "whiten": whiten}
    record = cmm.read_record(save(volts(wanted), ".npy"), phase=0.4, carrier=5, **options)
    # The gain is known to 0.16 %, of samples that reach 25.
    np.testing.assert_allclose(record.current[..., 0], wanted.real[:, 7:], atol=0.2)


def test_a_carrier_needs_iq_data_and_a_phase(save, refusal):
    path = save(noise(100).real, ".npy")
    assert "real currents" in refusal(path, dt=1, phase=0, carrier=0.1)
    with pytest.raises(cmm.InputError, match="--phase"):
        cmm.read_record(path, dt=1, carrier=0.1)


@pytest.mark.parametrize(
    ("carrier", "phase", "given"),
    [
        (0, -0.7, {"phase": 0.7}),
        (0, 2.0, {"phase": 1.2}),
        (5, 0, {"phase": 0}),
        (-11.13, 1.0, {"phase": 0}),
        (5, 0.3, {"phase": 0.3, "carrier": -5}),
        (5, 0.3, {"phase": 0.3, "carrier": 4.6}),
    ],
)
def test_the_signal_is_found_where_it_lies(save, baseband, carrier, phase, given):
    """Following each remedy in turn ends at the true carrier and phase."""
    path, options = save(modulated(baseband, carrier, phase), ".npy"), {"carrier": 0} | given
    for _ in range(3):
        record = cmm.read_record(path, shots="rows", dt=STEP, **options)
        if not (fault := record.demodulation[0].fault()):
            break
        option, value = fault.partition("(use --")[2].replace(")", ",").partition(",")[0].split()
        options[option] = float(value)
    assert fault is None
    # The carrier is named to a tenth of a cycle over a shot.
    assert options["carrier"] == pytest.approx(carrier, abs=0.1 / 2)
    # The phase makes up for what is left of the carrier, so compare them in the middle of a shot.
    assert abs(np.sin(options["phase"] - phase + 2 * np.pi * (options["carrier"] - carrier))) < 0.17


def test_noise_or_a_signal_in_its_place_is_not_said_to_lie_elsewhere(save, baseband):
    uneven = noise(400, 100)
    stacks = [baseband, baseband + (3 + 9j), uneven.real + 2j * uneven.imag]
    for values in [*stacks, *baseband[:60, None], *noise(20, 1, 3000)]:
        record = cmm.read_record(save(values, ".npy"), shots="rows", dt=STEP, phase=0)
        assert record.demodulation[0].fault() is None


@pytest.mark.parametrize(
    ("carrier", "phase", "remedy"), [(0, -0.7, r"--phase -0\.7,"), (5, 0.7, r"--carrier 5\b")]
)
def test_the_filter_names_the_phase_or_carrier_and_not_ac_coupling(
    save, baseband, carrier, phase, remedy
):
    path = save(modulated(baseband, carrier, phase), ".npy")
    options = {"shots": "rows", "dt": STEP}
    with pytest.warns(cmm.RecordWarning, match=remedy) as caught:
        cmm.filter_record(MODEL, cmm.read_record(path, phase=0.7, **options), save=2)
    assert "AC coupling" not in str(caught[0].message)
    cmm.filter_record(MODEL, cmm.read_record(path, phase=phase, carrier=carrier, **options), save=2)
