import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import signal

import cmm
from cmm.model.model import system_of
from cmm.solvers.inference.record_check import LiveCheck

DT = 0.01
VACUUM = cmm.Model(modes=[cmm.Mode(kappa=0.5)], observables={"Q": "Q"})
GATE = cmm.Model(
    modes=[cmm.Mode(kappa=0.5, eta=0.8, squeezing_db=7)],
    hamiltonian="Q^3/6",
    nullifiers={"N": "P + t/2*Q^2"},
)


def shot_noise(*shape):
    return np.random.default_rng(0).normal(0, DT**-0.5, shape)


def ac_coupled(current, corner):
    return signal.lfilter(*signal.butter(1, corner, "high", fs=1 / DT), current)


def cause(current, model=VACUUM, unit="µs"):
    record = cmm.Record(np.atleast_2d(current)[..., None], DT, time_unit=unit)
    with pytest.warns(cmm.RecordWarning, match="does not fit") as caught:
        cmm.filter_record(model, record, save=2)
    return str(caught[0].message).partition("Likely cause: ")[2]


def test_ac_coupling_is_seen_in_a_stack_of_shots_with_no_vacuum_trace():
    shots = cmm.simulate(GATE, 2, 1000, steps=200, keep_record=True, save=2).current.values[..., 0]
    said = cause(ac_coupled(np.c_[shot_noise(1000, 1000), shots], 0.2)[:, 1000:], GATE)
    assert said.startswith("AC coupling")
    assert "--whiten" in said


def test_ac_coupling_far_below_the_sampling_rate_is_seen_in_one_long_shot():
    said = cause(ac_coupled(shot_noise(1_000_000), 0.005))
    assert said.startswith("AC coupling, with a corner near")
    assert float(said.split()[6]) == pytest.approx(5, rel=0.35)


@pytest.mark.parametrize(("factor", "named"), [(2, "2"), (0.5, "2"), (2**0.5, "√2")])
def test_a_wrong_gain_is_named_though_many_shots_show_the_signals_own_colour(factor, named):
    mode = cmm.Mode(kappa=2.5, eta=0.8, squeezing_db=7, alpha=1)
    model = cmm.Model(modes=[mode], observables={"Q": "Q"})
    run = cmm.simulate(model, 40 * DT, 500, steps=40, keep_record=True, save=2)
    assert cause(factor * run.current.values[..., 0], model).startswith(f"a factor {named} from")


def test_a_mains_line_is_named():
    hum = 1.5 * np.sin(2 * np.pi * 0.06 * DT * np.arange(50_000))
    assert cause(shot_noise(50_000) + hum, unit="ms").startswith("a mains line at 60 Hz")


@pytest.mark.parametrize(("gain", "offset"), [(0.002, 0.3), (0.05, 8), (3, 60), (1, 8)])
def test_an_offset_is_not_taken_for_a_narrow_bandwidth(gain, offset):
    said = cause(offset + gain * shot_noise(200 if gain != 1 else 2000), GATE)
    assert said.startswith("an offset")
    assert "--vacuum" in said
    assert "--average" not in said


def test_a_wrong_input_is_not_blamed_on_the_detector_alone():
    shots = cmm.simulate(GATE, 2, 1000, steps=200, keep_record=True, save=2).current.values[..., 0]
    assert "cmm fit" in cause(shots, VACUUM)


def test_the_statistics_are_those_of_the_innovations():
    # With a vacuum input the filter expects nothing, so the innovations are the record itself.
    current = shot_noise(3, 50, 1)
    w, data = current * DT**0.5, cmm.filter_record(VACUUM, cmm.Record(current, DT))
    np.testing.assert_allclose(data.innovation_mean, w.mean(1))
    np.testing.assert_allclose(data.innovation_variance, (w**2).mean(1))
    np.testing.assert_allclose(
        data.innovation_correlation, (w[:, 1:] * w[:, :-1]).sum(1) / (w**2).sum(1)
    )


def test_a_live_record_is_watched_down_to_its_lowest_frequencies():
    current = np.c_[shot_noise(600_000), ac_coupled(shot_noise(600_001)[1:], 0.01)]
    modes = [cmm.Mode(kappa=1, eta=eta) for eta in (1, 0, 1)]
    watch = LiveCheck(DT, system_of(cmm.Model(modes=modes, observables={"Q": "Q1"})))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for block in np.array_split(current, 500):
            watch.add(block * DT**0.5, block)
    (warning,) = caught
    assert "on mode 3" in str(warning.message)
    assert "AC coupling" in str(warning.message)


def test_a_good_record_is_judged_without_scipy(tmp_path):
    np.save(tmp_path / "noise.npy", shot_noise(3000))
    program = (
        "import sys, cmm\n"
        "from cmm.model.model import system_of\n"
        "from cmm.solvers.inference.record_check import judge\n"
        "model = cmm.Model(modes=[cmm.Mode(kappa=1)], observables={'Q': 'Q'})\n"
        "record = cmm.read_record('noise.npy', dt=0.01, vacuum='noise.npy')\n"
        "judge(record.current / 10, record.current, record, system_of(model))\n"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
