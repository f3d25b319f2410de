"""One real run. The expected values come from Wick's theorem, and not from the hierarchy."""

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cmm

SEED = 2**200 + 1
CUBIC = {"z": 1, "squeezing_db": 7, "kappa_t": 1, "eta": [0.2, 0.6, 1.0], "n_th": [0, 0.1]}
SNAIL = {"t1_us": 28, "squeezing_db": 5.3, "z0": 0.33, "n_th": 0.024, "eta": [0.4, 1.0]}
MODEL = {
    "parameters": {"gamma": 0.1},
    "modes": [{"kappa": 0.5, "eta": 0.8, "squeezing_db": 4}],
    "hamiltonian": "gamma*Q^3",
    "nullifiers": {"N": "P + 3*gamma*t*Q^2"},
}


@pytest.fixture(scope="module")
def folder(new_folder):
    folder = new_folder()
    folder.write("my models/gate.yaml", MODEL)
    own = {"model": "my models/gate.yaml", "duration": 1.5, "parameters": {"gamma": [0.2, 0.35]}}
    sweeps = {"cubic": CUBIC, "own": own}
    projections = {"device": SNAIL | {"time_us": [0, 2.8, 20]}}
    folder.write("config.yaml", {"seed": 1, "sweeps": sweeps, "projections": projections})
    folder.output = folder.run("--config", f"seed={SEED}")
    return folder


def assert_estimates(data, name, expected, digits):
    """The exact value has all its digits, and the ensemble's is within four standard errors."""
    assert_allclose(data[f"{name}_exact"], expected, rtol=0, atol=2 * 10.0**-digits)
    width = data[f"{name}_high"] - data[f"{name}_low"]
    assert (abs(data[name] - expected) < width).all()
    assert (width < 0.1 * data[name]).all()


def test_the_built_in_sweep_gives_the_cubic_map(folder):
    expected = [[1.0503885, 0.8425080, 0.6864942], [1.2697804, 1.0757527, 0.9345830]]
    assert_estimates(folder.result("sweeps/cubic").transpose("n_th", "eta"), "xi_corr", expected, 7)


def test_a_model_of_ones_own_gives_its_variances(folder):
    data = folder.result("sweeps/own").sel(gamma=0.35, nullifier="N")
    assert_estimates(data, "variance_unc", 1.2068647, 7)
    assert_estimates(data, "variance_corr", 0.9520037, 7)


def test_the_projection_gives_its_lifetimes_and_their_table(folder):
    data = folder.result("projections/device")
    assert_estimates(data, "lifetime_corr", [20.8099, 23.7832], 4)
    assert_estimates(data.sel(eta=1, time=2.8), "xi_corr", 0.4677984, 7)
    table = pd.read_csv(folder.path / "results/tables/device_lifetimes.csv")
    assert table.eta.tolist() == [0.4, 1.0]


def test_the_configs_own_studies_are_made_and_no_others(folder):
    results = folder.path / "results"
    assert {path.stem for path in results.glob("*/*.nc")} == {"cubic", "own", "device"}
    assert {path.stem for path in results.glob("figures/*.png")} == {
        *("cubic_xi_corr", "cubic_recovered", "cubic_least_eta"),
        *("own_xi_corr", "own_recovered", "device_xi"),
    }


def test_a_huge_seed_from_the_command_line_gives_the_bits_of_the_python_function(folder):
    data = folder.result("sweeps/cubic")
    assert data.seed == str(SEED)
    xr.testing.assert_identical(data, cmm.sweep(**CUBIC, seed=SEED))


def test_a_result_opens_lazily_and_joins_another(folder):
    with xr.open_dataset(folder.path / "results/sweeps/cubic.nc", chunks={}) as data:
        assert data.xi_corr.chunks
        more = cmm.sweep(**CUBIC | {"n_th": [0.25]}, seed=SEED)
        joined = xr.concat([data, more], "n_th").compute(scheduler="synchronous")
    xr.testing.assert_equal(joined, cmm.sweep(**CUBIC | {"n_th": [0, 0.1, 0.25]}, seed=SEED))


def test_the_run_prints_its_headlines_and_keeps_snakemakes_log_on_disk(folder):
    told = [line for line in folder.output.splitlines() if not line.endswith(" ...")]
    assert len([line for line in told if not line.startswith("[")]) <= 20  # and the progress
    assert "23.78" in folder.output and "rule " not in folder.output
    (log,) = folder.path.glob(".snakemake/log/*")
    assert "localrule gather:" in log.read_text()
