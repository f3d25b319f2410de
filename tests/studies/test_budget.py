"""At each tolerance, `exact` leaves the part of the margin that the budget says."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from example_models import driven_gate

import cmm
from cmm.model.model import system_of
from cmm.solvers.exact.tolerances import is_mirror_symmetric
from cmm.studies import results
from cmm.studies.budget import Budget

GATE = {
    "parameters": {"kappa": 0.5, "size": 0.1, "efficiency": 0.8, "spare": 2},
    "modes": [{"kappa": "kappa", "eta": "efficiency", "n_th": 0.02, "squeezing_db": 4}],
    "hamiltonian": "size*Q^3",
    "nullifiers": {"N": "P + 3*size*t*Q^2"},
}
LAB = {"detuning": 0.4, "phase": 0.5, "assumed": {"kappa": 0.75}}


@pytest.fixture(scope="module")
def data():
    return cmm.budget(cmm.Model(**GATE, imperfections=LAB), 1.0, time_unit="us")


def xi(keys, name, size, duration=1.0, **recovery):
    key = name.removeprefix("assumed:")
    lab = {name: size} if key == name else {"assumed": {key: keys["parameters"][key] * (1 + size)}}
    try:
        model = cmm.Model(**keys, imperfections=lab)
    except cmm.InputError:  # a sign that this imperfection cannot have
        return -np.inf
    return cmm.exact(model, duration, save=2, **recovery).xi_corr[-1].item()


@pytest.mark.parametrize(
    "name",
    ["detuning", "detuning_spread", "dephasing", "kerr", "phase", "assumed:size"],
)
def test_a_tolerance_leaves_its_part_of_the_margin_with_the_worse_sign(data, name):
    own = data.sel(
        imperfection=name,
        nullifier="N",
        kept=0.9 if name in ("kerr", "phase") else 0.5,
    )
    size, margin = own.tolerance.item(), 1 - 0.812915
    worse = max(xi(GATE, name, sign * size) for sign in (1, -1))
    used = (worse - 0.812915) / (margin * (1 - own.kept.item()))
    assert used == pytest.approx(1, abs=1e-4 + 2 * own.tolerance_error.item())
    assert own.tolerance_error < 0.03


MODE = GATE["modes"][0]
TILTED = {"covariance": [[1.0, 0.2], [0.2, 0.5]]}
PAIR = {
    "modes": [MODE, MODE],
    "hamiltonian": "size*Q1^3 + Q1*P2 - Q2*P1",
    "nullifiers": {"N": "P1 + P2 + size*Q1^2"},
}


@pytest.mark.parametrize(
    ("changes", "symmetric"),
    [
        ({}, True),
        (PAIR, True),
        ({"gate": "Q/5", "modes": [MODE | {"alpha": "0.5j"}]}, True),
        ({"channels": {"gain": {"operator": "adag", "rate": 0.1, "eta": 0.5}}}, True),
        ({"modes": [MODE | {"alpha": 0.5}]}, False),
        ({"modes": [{"kappa": 0.5}], "input": TILTED}, False),
        ({"gate": "Q^2/5"}, False),
        ({"hamiltonian": "size*Q^3 + P/2"}, False),
        ({"nullifiers": {"N": "P + Q/5 + 3*size*t*Q^2"}}, False),
    ],
)
def test_one_sign_is_searched_only_where_both_give_the_same(changes, symmetric):
    keys = GATE | changes
    assert is_mirror_symmetric(system_of(cmm.Model(**keys))) == symmetric
    for name, size in ("phase", 0.3), ("detuning", 0.02):
        difference = abs(xi(keys, name, size) - xi(keys, name, -size))
        assert difference < 1e-12 if symmetric else difference > 1e-6


def test_a_model_without_the_symmetry_is_held_to_its_worse_sign():
    """The two are mirror images, so the sign that is worse for one is the better for the other."""
    models = (cmm.Model(**GATE | {"modes": [MODE | {"alpha": x}]}) for x in (0.1, -0.1))
    found = (cmm.budget(m, 1.0).tolerance.sel(imperfection=["phase", "detuning"]) for m in models)
    np.testing.assert_allclose(*found, rtol=1e-3)


def test_a_tolerance_is_infinite_where_no_size_uses_up_that_much(data):
    """Without any record, ξ is 0.830: less than a tenth of the margin is the correction's."""
    assert np.isinf(data.tolerance.sel(imperfection=["delay", "assumed:spare"])).all()
    assert np.isinf(data.tolerance.sel(imperfection="assumed:kappa")).all()
    tried = [xi(GATE, "assumed:kappa", size) for size in (-1, -0.5, 1, 3, 10, 30)]
    assert max(tried) < 1 - 0.9 * (1 - 0.812915)


def test_named_imperfections_are_priced_alone_and_together(data):
    own = data.sel(nullifier="N")
    assert own.xi_ideal.item() == pytest.approx(0.812915, abs=2e-6)
    alone = own.cost.sel(imperfection=["detuning", "phase"]) + own.xi_ideal
    np.testing.assert_allclose(alone, [1.146964, 0.822547], atol=2e-6, rtol=0)
    assert own.named_size.dropna("imperfection").values.tolist() == [0.4, 0.5, 0.5]
    together = cmm.exact(cmm.Model(**GATE, imperfections=LAB), 1.0, save=2).xi_corr[-1].item()
    assert (own.xi_ideal + own.cost_together).item() == pytest.approx(together)


def test_the_tables_and_the_figure_use_the_labs_units_and_put_the_costliest_first(data):
    tables = results.table(Budget(model=GATE, duration=1.0), "budget", "gate", data)
    rows = pd.read_csv(io.StringIO(tables["csv"])).set_index("imperfection")
    named = rows.named_size[["detuning", "phase", "assumed:kappa"]]
    assert named.tolist() == pytest.approx([63661.977, 28.647890, 50])
    assert rows.unit[["dephasing", "delay"]].tolist() == ["Hz", "µs"]
    first = next(line for line in tables["md"].splitlines()[::-1] if "| detuning  " in line)
    assert "63,700 Hz" in first and "0.334" in first
    rate = data.tolerance.sel(imperfection="dephasing", kept=0.5).item()
    assert rows.dephasing_time_to_keep_50_percent.dropna().tolist() == pytest.approx([1 / rate])
    assert "3,240 Hz (Tφ = 49.1 µs)" in tables["md"]
    assert "At t = 1 µs, ξ = 0.8129 in a perfect lab." in tables["md"]
    labels = cmm.plot(data)["budget"].axes[0].get_yticklabels()
    assert [label.get_text() for label in labels[:2]] == ["detuning", "phase"]


def test_a_stored_state_has_tolerances_with_the_shear_and_the_best_witness():
    keys = {"modes": [{"kappa": 1, "squeezing_db": 5}], "gate": "0.1*Q^3"}
    keys["nullifiers"] = {"N": "P + Q^2"}
    recovery = {"feedforward": "shear", "witness": "best"}
    own = cmm.budget(cmm.Model(**keys), 0.4, **recovery).sel(kept=0.9, nullifier="N")
    for name in ("delay", "detuning_spread", "kerr"):
        size = own.tolerance.sel(imperfection=name).item()
        found = max(xi(keys, name, sign * size, 0.4, **recovery) for sign in (1, -1))
        assert found == pytest.approx(1 - 0.9 * (1 - own.xi_ideal.item()), abs=1e-4)


def test_tolerances_follow_the_unit_of_time():
    def tolerances(unit):
        keys = {"modes": [{"kappa": 1 / unit, "squeezing_db": 5}], "gate": "0.1*Q^3"}
        model = cmm.Model(**keys, nullifiers={"N": "P + 0.3*Q^2"})
        return cmm.budget(model, 0.2 * unit).tolerance.sel(imperfection=["detuning", "dephasing"])

    slow = tolerances(1)
    assert np.isfinite(slow).all()
    np.testing.assert_allclose(tolerances(1e-6), 1e6 * slow, rtol=1e-4)


def test_a_parameter_that_is_zero_has_no_tolerance_and_not_an_infinite_one():
    keys = {"parameters": {"bath": 0}, "modes": [{"kappa": 1, "n_th": "bath", "squeezing_db": 5}]}
    keys |= {"gate": "0.1*Q^3", "nullifiers": {"N": "P + 0.3*Q^2"}}
    model = cmm.Model(**keys, imperfections={"assumed": {"bath": 0.5}})
    with pytest.warns(RuntimeWarning) as caught:
        data = cmm.budget(model, 0.2)
    (said,) = [str(warning.message) for warning in caught if "bath" in str(warning.message)]
    assert said.startswith("a parameter that is 0 has no relative error")
    own = data.sel(imperfection="assumed:bath")
    assert own.tolerance.isnull().all() and own.cost.item() > 0
    page = results.table(Budget(model=model, duration=0.2), "budget", "b", data)["md"]
    assert "any" not in next(line for line in page.splitlines() if "assumed:bath" in line)


def test_a_parameter_that_only_sets_an_imperfection_has_no_row():
    keys = GATE | {"imperfections": {"kerr": "K", "assumed": {"size": "size*(1 + off)"}}}
    keys["parameters"] = GATE["parameters"] | {"K": 0.01, "off": 0.1}
    rows = Budget(model=keys, duration=1.0).coordinates()["imperfection"]
    assert [row for row in rows if ":" in row] == [f"assumed:{name}" for name in GATE["parameters"]]


def test_a_model_with_no_margin_says_so(tmp_path, cmm_command):
    keys = driven_gate(eta=0.1).model_dump(mode="json", exclude_defaults=True)
    (tmp_path / "gate.yaml").write_text(yaml.safe_dump(keys))
    done = cmm_command("budget", "gate.yaml", "--duration", 1, "-o", "out.nc")
    assert done.returncode == 0, done.stderr
    assert "no margin to keep" in done.stdout and "no margin to keep" in done.stderr
    stored = xr.load_dataset(tmp_path / "out.nc")
    assert stored.tolerance.isnull().all()
    assert "no margin" in cmm.plot(stored)["budget"].axes[0].texts[0].get_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"duration": {"best": [1, 2]}}, "takes no `best`"),
        ({"time_unit": "days"}, "time_unit"),
        ({"model": GATE | {"nullifiers": {}, "observables": {"P": "P"}}}, "no nullifier"),
        ({"model": GATE | {"modes": [{"kappa": 1, "fock": 1}]}}, "Gaussian input"),
    ],
)
def test_a_budget_that_cannot_be_made_is_refused(keys, message):
    with pytest.raises(cmm.InputError, match=message):
        Budget(**{"model": GATE, "duration": 1} | keys)
