"""The translation into QuTiP, the comparisons, and the target that fails when they do."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cmm
from cmm.checks.document import load
from cmm.model.polynomial import Polynomial
from cmm.paper import figure1, figure2, paper_jobs
from cmm.paper.comparisons import check_table, verdict
from cmm.paper.figure1 import SingleMode, TwoModes, agreement
from cmm.paper.figure2 import CutoffScan
from cmm.paper.quotes import Quotes
from cmm.paper.qutip_trajectories import FockModel, FockRun
from cmm.paper.validation import Validation

qutip = pytest.importorskip("qutip")

CONFIGS = Path(__file__).parents[2] / "config"


def fock(cutoff, *modes, **keys):
    modes = [{"kappa": 1, **mode} for mode in modes or [{}]]
    return FockModel(cmm.Model(modes=modes, observables={"P1": "P1"}, **keys), cutoff)


def test_a_product_becomes_the_mean_of_all_its_orderings():
    q, p = qutip.position(20), qutip.momentum(20)
    orderings = q * q * p * p + q * p * q * p + q * p * p * q
    orderings += p * p * q * q + p * q * p * q + p * q * q * p
    ours = fock(12).weyl((0, 0, 1, 1)).full()
    np.testing.assert_allclose(ours, orderings.full()[:12, :12] / 6, atol=1e-12)


def test_the_input_is_a_thermal_state_squeezed_in_p_and_then_displaced():
    ours = fock(50, {"n_input": 0.2, "squeezing_db": 3, "alpha": "0.5-0.8j"}).state
    prepare = qutip.displace(90, 0.5 - 0.8j) * qutip.squeeze(90, -3 * np.log(10) / 20)
    theirs = prepare * qutip.thermal_dm(90, 0.2) * prepare.dag()
    np.testing.assert_allclose(ours.full(), theirs.full()[:50, :50], atol=1e-8)


def test_a_correlated_pure_input_is_the_two_mode_squeezed_vacuum():
    c, s = np.cosh(0.6) / 2, np.sinh(0.6) / 2
    covariance = [[c, s, 0, 0], [s, c, 0, 0], [0, 0, c, -s], [0, 0, -s, c]]
    ket = np.diag(np.tanh(0.3) ** np.arange(12) / np.cosh(0.3)).ravel()
    ours = fock(12, {}, {}, input={"covariance": covariance}).state
    np.testing.assert_allclose(ours.full(), np.outer(ket, ket), atol=1e-10)


def test_an_empty_polynomial_is_the_zero_operator():
    assert fock(8).operator(Polynomial())(0).norm() == 0


def test_an_input_given_by_sections_is_refused():
    with pytest.raises(cmm.InputError, match="Gaussian input"):
        fock(8, input={"covariance": [[0.5]], "sections": {"P": "0"}})


def solved(model, duration, stream, width, **keys):
    keys = {"finest": width, "step": width, "model": model, "duration": duration} | keys
    return FockRun(width=width, seed=0, stream=stream, records=(0, 1), **keys).solve()


def test_a_run_that_diverges_says_to_shorten_the_step():
    with pytest.raises(cmm.NumericalError, match="shorten the step"), np.errstate(all="ignore"):
        solved(SingleMode.model, 2, "any", 0.02, cutoff=60)


@pytest.fixture(scope="module")
def ensembles():
    """Short versions of the target's runs."""

    def pair(model, cutoff, step, duration):
        return [
            solved(model, duration, "pair", k * 5e-4, cutoff=cutoff - k, step=k * step, finest=step)
            for k in (1, 2)
        ]

    timing = figure2.TIMING_MODEL, figure2.TIMING_DURATION, "scan", 5e-4
    return {
        "single_mode": pair(SingleMode.model, 50, 1.25e-4, 0.8),
        "two_modes": pair(TwoModes.model, 14, 5e-4, 0.1),
        "cutoff_scan": [solved(*timing, cutoff=n) for n in (20, 60)],
    }


def compared(ensembles, single=SingleMode.model):
    scan = CutoffScan(records=1, cutoffs=(20, 60), steps_per_bin=1)
    studies = {
        "single_mode": agreement(single, (5e-4, 2e-3, 8e-3), *ensembles["single_mode"]),
        "two_modes": agreement(TwoModes.model, (5e-4,), *ensembles["two_modes"]),
        "cutoff_scan": scan.compare(ensembles["cutoff_scan"], 0),
    }
    return {name: data.assign_attrs(qutip_version="any") for name, data in studies.items()}


def judged(studies):
    return verdict(check_table([*figure1.checks(studies), *figure2.checks(studies)]))


@pytest.fixture(scope="module")
def studies(ensembles):
    return compared(ensembles)


def test_short_runs_of_the_papers_set_ups_pass_every_check(studies):
    assert "passed" in judged(studies)


def test_a_cubicity_that_is_one_per_cent_off_fails(ensembles):
    wrong = cmm.Model(**dict(SingleMode.model) | {"hamiltonian": "0.1515*Q^3"})
    with pytest.raises(cmm.NumericalError, match="⟨P⟩: default's error"):
        judged(compared(ensembles, wrong))


def two_modes_with(studies, default, change):
    """The two-mode study with these errors, as parts of Euler's."""
    data = studies["two_modes"].copy(deep=True)
    euler = data.error.sel(integrator="euler", drop=True)
    data.error.loc["splitting"] = default * euler
    return studies | {"two_modes": data.assign(reference_change=change * euler.max("width"))}


def test_two_modes_pass_if_qutips_own_error_explains_the_difference(studies):
    assert "passed" in judged(two_modes_with(studies, default=0.14, change=0.1))


@pytest.mark.parametrize(("default", "change"), [(0.14, 0.01), (0.5, 2)])
def test_two_modes_fail_if_it_does_not_or_if_the_default_is_near_euler(studies, default, change):
    with pytest.raises(cmm.NumericalError, match="over a tenth of Euler"):
        judged(two_modes_with(studies, default, change))


def test_a_value_that_is_not_a_number_fails(studies):
    lost = studies["cutoff_scan"].assign(deviation=lambda data: data.deviation * np.nan)
    with pytest.raises(cmm.NumericalError, match="1 of"):
        judged(studies | {"cutoff_scan": lost})


def test_the_table_sets_our_euler_error_beside_the_papers(studies):
    rows = load(Quotes, CONFIGS / "paper_quotes.yaml").rows(studies)
    table = pd.DataFrame(rows).set_index("quantity")
    row = table.loc["RMS error of ⟨P⟩, Euler–Maruyama"]
    assert row.paper == 9.35e-4
    assert 0.1 < row.ours / row.paper < 10
    assert not table.index.str.contains("120").any()  # a cutoff that was not run


def test_each_quoted_point_of_figures_1_and_2_is_in_the_full_validation():
    config = load(Validation, CONFIGS / "validation.yaml")
    cutoffs = config.cutoff_scan.cutoffs
    for quote in load(Quotes, CONFIGS / "paper_quotes.yaml").quotes:
        if "width" in quote.at:
            assert quote.at["width"] in getattr(config, quote.study).widths
        assert all(quote.at[key] in cutoffs for key in quote.at.keys() & {"cutoff", "against"})


@pytest.mark.parametrize("module", [figure1, figure2])
def test_every_panel_of_a_figure_has_curves(studies, module):
    assert all(axes.lines for axes in module.draw(studies).axes)


def test_a_result_names_its_variables_and_holds_its_config(ensembles, tmp_path):
    files = [tmp_path / f"{i}.nc" for i in range(2)]
    for data, path in zip(ensembles["cutoff_scan"], files, strict=True):
        data.to_netcdf(path)
    config = load(Validation, CONFIGS / "validation_small.yaml")
    paper_jobs.compare(config.model_dump_json(), "cutoff_scan", tmp_path / "result.nc", *files)
    result = xr.load_dataset(tmp_path / "result.nc")
    assert Validation.model_validate_json(result.attrs["config"]) == config
    assert all(" " in variable.long_name for variable in result.data_vars.values())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": 3e-4}, "whole number of times"),
        ({"widths": [1e-3, 2e-3]}, "must hold the paper's"),
        ({"widths": [1e-3, 5e-4]}, "increasing"),
        ({"cutof": 50}, "did you mean 'cutoff'"),
    ],
)
def test_a_config_that_cannot_be_run_is_refused(changes, message):
    keys = load(Validation, CONFIGS / "validation.yaml").model_dump()
    with pytest.raises(cmm.InputError, match=message):
        Validation(**keys | {"single_mode": keys["single_mode"] | changes})


def test_without_qutip_only_the_validation_stops_and_it_says_how_to_install(cmm_command, tmp_path):
    (tmp_path / "qutip.py").write_text("raise ImportError")
    (tmp_path / "empty.yaml").write_text("seed: 1")
    assert cmm_command("run", "empty.yaml", "-n").returncode == 0
    done = cmm_command("run", "empty.yaml", "--target", "validation", "-n")
    assert done.returncode != 0
    assert 'pip install ".[validation]"' in done.stderr
    assert "Traceback" not in done.stderr


def test_the_engine_is_not_among_the_code_that_qutips_runs_depend_on(cmm_command, tmp_path):
    """A copy of the package plans the same runs after an edit to its engine, but not to `fock`."""
    root = CONFIGS.parent
    for name in ("src", "config", "workflow"):
        shutil.copytree(root / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(root / "Snakefile", tmp_path)
    (tmp_path / "empty.yaml").write_text("seed: 1")

    def planned(edited):
        with (tmp_path / "src" / "cmm" / edited).open("a") as file:
            file.write("EDITED = 1\n")
        arguments = "run", "empty.yaml", "--target", "validation_small", "-n"
        done = cmm_command(*arguments, env={"PYTHONPATH": str(tmp_path / "src")})
        return set(re.findall(r"qutip/\S+?\.nc", done.stdout + done.stderr))

    first = planned("paper/figure1.py")
    assert len(first) == 14
    assert planned("hierarchy/stepping/splitting.py") == first
    assert planned("paper/qutip_trajectories.py").isdisjoint(first)
