import pytest

from cmm import InputError
from cmm.jobs.run import Run

SWEEP = "sweeps:\n  a:\n    z: 1\n    kappa_t: 1\n"
DEVICE = "projections:\n  a:\n    t1_us: 28\n    z0: 0.33\n"
OWN = "sweeps:\n  a:\n    model: models/m.yaml\n    duration: 1\n"
MODEL = "parameters: {e: 1, steps: 1}\nmodes: [{kappa: 1, eta: e}]\nnullifiers: {N: P}\n"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "m.yaml").write_text(MODEL)
    (tmp_path / "models" / "bad.yaml").write_text(MODEL + "hamiltonian: P^2")

    def read(text, *overrides):
        (tmp_path / "config.yaml").write_text(text)
        return Run.checked(tmp_path / "config.yaml", overrides).config

    return read


def test_numbers_are_read_as_people_write_them(read):
    config = read(f"seed: '{10**40}'\n{SWEEP}    n_th:\xa0[1e-3, 010]\n    trajectories: 2e4\n")
    sweep = config.sweeps["a"]
    assert (config.seed, sweep.n_th, sweep.trajectories) == (10**40, (0.001, 10), 20_000)


@pytest.mark.parametrize("name", ["2024_050", "0123", "1e3", "true"])
def test_slurms_names_stay_as_they_were_written(read, name):
    config = read(f"slurm_account: {name}", f"slurm_partition={name}")
    assert (config.slurm_account, config.slurm_partition) == (name, name)


def test_a_whole_study_can_be_given_on_the_command_line(read):
    config = read(SWEEP, "sweeps={s: {z: 1, kappa_t: '0.5', n_th: [0, 1e-3]}}", "seed=010")
    assert list(config.sweeps) == ["s"]
    assert (config.sweeps["s"].kappa_t, config.sweeps["s"].n_th, config.seed) == (
        0.5,
        (0, 1e-3),
        10,
    )


def test_the_defaults_are_those_of_the_manual(read):
    config = read(SWEEP + "projections:\n")
    sweep = config.sweeps["a"]
    assert (config.seed, sweep.eta, sweep.n_th, sweep.trajectories, sweep.bootstrap) == (
        0,
        1,
        0,
        20_000,
        1000,
    )


def test_a_range_holds_the_decimals_that_a_user_would_type(read):
    etas = read(SWEEP + "    eta: {start: 0, stop: 1, num: 101}").sweeps["a"].eta
    assert etas == tuple(float(f"{k}e-2") for k in range(101))


def test_sweeps_can_share_keys_through_an_anchor(read):
    config = read("sweeps:\n  a: &a {z: 1, kappa_t: 1}\n  b: {<<: *a, z: 2}")
    assert (config.sweeps["b"].z, config.sweeps["b"].kappa_t) == (2, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SWEEP + "    eta: [0.5, 80]", r"line 5: sweeps.a.eta\[1\]: .*0.8"),
        (SWEEP + "    n_th: .nan", "finite"),
        (SWEEP + "    nth: 1", "did you mean 'n_th'"),
        (SWEEP + "    z: 2", "repeats the key"),
        (SWEEP + "    degree: [3, 3.0]", "repeats the value"),
        (SWEEP + "    degree: 3.5", "whole number"),
        (SWEEP + "    degree: 1000000000", "from 2 to 40"),
        (SWEEP + "    eta: []", "empty"),
        (SWEEP + "    eta:", "empty value"),
        (SWEEP + "    eta: {start: 0, stop: 1}", "num: is required"),
        (SWEEP + "    eta: {start: 0, stop: 1, num: 1}", "num"),
        (SWEEP + "    eta: {start: 0, stop: 1, num: 1e12}", "num"),
        (SWEEP + "    eta: &r {start: 0, stop: 1, num: 2000}\n    n_th: *r", "4,000,000 points"),
        (SWEEP + "    trajectories: 1", "at least 2"),
        (SWEEP + "    trajectories: [10, 20]", "whole number"),
        (SWEEP + "seed: -1", "seed"),
        (SWEEP + "seed: 1e30", "whole number"),
        (SWEEP.replace("  a:", "  ../a:"), "plain name"),
        (SWEEP.replace("  a:", "  a|b:"), "plain name"),
        (SWEEP.replace("sweeps", "sweep"), "did you mean 'sweeps'"),
        (SWEEP + DEVICE, "another study has this name"),
        (DEVICE + "    t2_star_us: [1, 57]", "above 2·T1"),
        (DEVICE + "    dephasing: white", "needs t2_star_us"),
        (DEVICE + "    dephasing: pink", "'none', 'white' or 'static'"),
        (DEVICE + "    time_us: [1e9]", "time_us"),
        (OWN + "    parameters: {e: [0.5, 80]}", "e = 80: .*eta"),
        (OWN + "    parameters: {ee: 1}", "did you mean 'e'"),
        (OWN + "    parameters: {steps: 1}", "rename"),
        (OWN + "    eta: 1", "under `parameters`"),
        (OWN.replace("m.yaml", "bad.yaml"), r"bad.yaml, line 4: .*P\^2"),
        (OWN.replace("m.yaml", "absent.yaml"), "absent.yaml: cannot be read"),
        (OWN.replace("duration: 1", "duration: 1e9"), "unit of 1/kappa"),
    ],
    ids=lambda x: x[-30:],
)
def test_a_bad_config_is_refused_with_its_name_the_place_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=rf"config\.yaml.*{message}"):
        read(text)
