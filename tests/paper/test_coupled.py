"""The coupled density matrices, and cmm's series in the imperfections against them."""

import numpy as np
import pytest
import xarray as xr

import cmm
from cmm.paper import imperfections
from cmm.paper.comparisons import check_table, verdict
from cmm.paper.coupled import CoupledRun, CoupledRuns, LabSizes
from cmm.paper.imperfections import CUBIC, Case, allowance, compared, runs_of, seeded_case

pytest.importorskip("qutip")


# Good to 2e-6, by a series that was written apart from both this check and cmm.
@pytest.mark.parametrize(
    ("lab", "expected"),
    [
        (LabSizes(), (0.829767, 0.812915)),
        (LabSizes(kerr=0.01), (0.831548, 0.814779)),
        (LabSizes(detuning_spread=0.1), (0.851459, 0.835258)),
        (LabSizes(assumed={"kappa": 0.75, "gamma": 0.4 / 3}), (0.829767, 0.818677)),
        (
            LabSizes(
                detuning=0.05, dephasing=0.005, phase=0.1, delay=0.25, assumed={"kappa": 0.75}
            ),
            (0.858312, 0.852137),
        ),
    ],
)
def test_the_mild_cubic_gate_has_its_reference_values(lab, expected):
    data = CoupledRun(model=CUBIC, duration=1, lab=lab, cutoff=50, nodes=3).solve()
    xi = data.to_array().values.ravel() / cmm.gaussian_bound(2, 0.3)
    assert xi == pytest.approx(expected, abs=5e-5)  # this cutoff adds 3e-5 to 4e-5


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
def test_an_ideal_lab_of_two_mixed_modes_gives_the_exact_values(feedforward):
    covariance = [[0.6, 0.08, 0.05, 0.07], [0, 0.58, -0.04, 0], [0, 0, 0.56, -0.05], [0, 0, 0, 0.6]]
    covariance = np.array(covariance) + np.triu(covariance, 1).T
    model = cmm.Model(
        modes=[{"kappa": 1, "eta": 0.9}, {"kappa": 2, "eta": 0.6, "n_th": 0.02}],
        input={"mean": [0.2, -0.1, 0.1, 0.2], "covariance": covariance.tolist()},
        hamiltonian="0.2*Q1^2*Q2*pulse(0, 0.2) + 0.4*Q1*P2 + t*P1",
        nullifiers={"A": "P1 + Q1*Q2 + Q2", "B": "2*P2 - P1 + t*Q1^2"},
    )
    ours = CoupledRun(model=model, duration=0.3, cutoff=8, shear=feedforward == "shear").solve()
    exact = cmm.exact(model, 0.3, save=2, feedforward=feedforward).isel(time=-1)
    np.testing.assert_allclose(ours.variance_unc, exact.variance_unc, rtol=2e-4)
    removed = (data.variance_unc - data.variance_corr for data in (ours, exact))
    np.testing.assert_allclose(*removed, rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"modes": [{"kappa": 1, "fock": 1}]}, "Gaussian input"),
        ({"modes": [{"kappa": 1}], "imperfections": {"kerr": 0.1}}, "without its `imperfections`"),
    ],
)
def test_a_model_that_the_check_does_not_describe_is_refused(model, message):
    with pytest.raises(cmm.InputError, match=message):
        CoupledRun(model=cmm.Model(**model, nullifiers={"N": "P"}), duration=1, cutoff=8).solve()


def solved(case, cutoff):
    return CoupledRuns(label="test", runs=runs_of(case, cutoff)).solve()


# Kerr and a spread take longest, so the validation has the random cases that hold those.
SEEDED = {seed: seeded_case(seed) for seed in range(1, 21)}
QUICK = [seed for seed, case in SEEDED.items() if not case.lab.kerr + case.lab.detuning_spread]


@pytest.mark.parametrize("seed", QUICK)
def test_series_error_covers_the_difference_from_fock_space(seed):
    data = compared("seeded", {"one": SEEDED[seed]}, solved(SEEDED[seed], 48))
    assert (data.difference <= allowance(data)).all()
    assert (allowance(data) < data.effect / 3).sel(kind="corr").all()


# Here approximants of the series agree with each other 7 to 20 times better than with the truth.
@pytest.mark.parametrize("kerr", [0.05, 0.08])
def test_near_its_limit_kerr_is_within_its_series_error_or_withheld(kerr):
    case = Case(CUBIC, 1, LabSizes(kerr=kerr))
    data = compared("kerr", {"one": case}, solved(case, 48))
    withheld = data.value.isnull() & (data.series_error > 1e-2)
    assert ((data.difference <= allowance(data)) | withheld).all()


@pytest.fixture(scope="module")
def phase():
    case = Case(CUBIC, 1, LabSizes(phase=0.5))
    return case, solved(case, 64)


def judged(*parts):
    return verdict(check_table(imperfections.checks({"imperfections": xr.concat(parts, "case")})))


def test_the_validation_passes_the_right_lab_and_fails_one_that_is_two_per_cent_off(phase):
    case, reference = phase
    assert "passed" in judged(compared("cubic", {"phase": case}, reference))
    wrong = case._replace(lab=LabSizes(phase=0.51))
    for family in ("cubic", "seeded"):
        with pytest.raises(cmm.NumericalError, match="difference over the estimated errors"):
            judged(compared(family, {"phase": wrong}, reference))


def test_a_wide_estimate_or_a_withheld_value_cannot_buy_a_pass(phase):
    data = compared("cubic", {"phase": phase[0]}, phase[1])
    with pytest.raises(cmm.NumericalError, match="over the effect"):
        judged(data.assign(series_error=data.series_error + 5e-3))
    withheld = data.assign(value=data.value * np.nan, difference=data.difference * np.nan)
    with pytest.raises(cmm.NumericalError, match="difference over the estimated errors"):
        judged(withheld)
    with pytest.raises(cmm.NumericalError, match="cases that have a value"):
        judged(withheld.assign_coords(family=("case", ["seeded"])))


def test_the_figure_has_a_row_for_each_case(phase):
    parts = [compared(family, {"phase": phase[0]}, phase[1]) for family in ("cubic", "seeded")]
    figure = imperfections.draw({"imperfections": xr.concat(parts, "case")})
    rows = [label.get_text() for axes in figure.axes for label in axes.get_yticklabels()]
    assert rows == ["cubic: phase", "seeded: phase"]
