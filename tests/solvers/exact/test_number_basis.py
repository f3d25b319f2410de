"""The route in the number basis, against reference values, the series and higher cutoffs."""

from functools import partial

import numpy as np
import pytest

import cmm
from cmm.hierarchy.readout import Request
from cmm.model.model import system_of
from cmm.model.reader import batches
from cmm.model.recovery import Recovery
from cmm.solvers.exact.effort import Effort
from cmm.solvers.exact.final_statistics import Question, finished
from cmm.solvers.exact.imperfect_lab import lab_averages, lab_terms
from cmm.solvers.exact.number_basis.averages import Solution, unheard
from cmm.solvers.exact.number_basis.states import density_matrices
from cmm.solvers.exact.route_names import Route
from cmm.solvers.exact.routes import statistics_at

KHZ = 2 * np.pi / 1000
DEVICE = {
    "modes": [{"kappa": 1 / 28, "n_th": 0.024, "n_input": 0.024, "squeezing_db": 5.3}],
    "gate": "0.11*Q^3",
    "nullifiers": {"N": "P + 0.33*exp(t/56)*Q^2"},
}
RUNAWAY = {
    "modes": [{"kappa": 1, "eta": 0.8, "squeezing_db": 2.5}],
    "hamiltonian": "Q^3/3",
    "nullifiers": {"N": "P + Q^2"},
    "imperfections": {"kerr": 0.02},
}


def random_lab(seed, strength):
    """A mild model of one mode, with a random choice of everything that the route takes."""
    rng = np.random.default_rng(seed)

    def maybe(value, otherwise=0):
        return value if rng.random() < 0.4 else otherwise

    mode = {"kappa": maybe("k*(1 + t/2)", "k"), "eta": rng.uniform(0.3, 1), "n_th": maybe(0.1)}
    mode |= {
        "squeezing_db": rng.uniform(-1, 3),
        "alpha": maybe("0.3 - 0.2j"),
        "n_input": maybe(0.1),
    }
    keys = {"parameters": {"k": rng.uniform(0.2, 0.8), "g": rng.uniform(0.03, 0.09)}}
    keys["waveforms"] = {"ramp": {"times": [0, 0.1, 0.3, 0.4], "values": [0, 3, 3, 0]}}
    gates = [
        "0",
        "g*4*pulse(0.1, 0.35)",
        "g*ramp(t)",
        "g*(1 + sin(3*t))",
        "6*g*exp(-100*(t-0.3)^2)",
    ]
    gate = gates[seed % 5]
    keys["hamiltonian"] = f"{gate}*Q^3" + maybe(" + pulse(0, 0.2)*(0.5*P + 0.3*Q*P + 0.2*Q^2)", "")
    keys["gate"] = "g*Q^3" if gate == "0" else 0
    operator = rng.choice(["a", "Q", "a + 0.3*adag"])
    keys["channels"] = maybe(
        {"probe": {"operator": operator, "rate": "0.3*pulse(0.2, 9)", "eta": 0.7}}, {}
    )
    lab = {"kerr": strength * rng.choice([-1, 1]) * rng.uniform(0.5, 1), "detuning": maybe(0.05)}
    lab |= {"dephasing": maybe(0.003), "phase": maybe(0.2), "delay": maybe(0.15)}
    lab |= {"assumed": maybe({"k": "1.2*k", "g": "0.9*g"}, {})}
    lab["detuning_spread"] = maybe(0.04) if gate == "0" else 0
    model = cmm.Model(**keys, modes=[mode], nullifiers={"N": "P + 3*g*Q^2"}, imperfections=lab)
    ((_, system),) = batches(model, {}, 1)
    return system, Recovery(maybe("shear", "displacement"), maybe("best", "fixed"))


def reader(system, recovery):
    request = Request(False, feedforward=recovery.feedforward)
    return request, partial(finished, system, Question(recovery, False, False, Effort(trusted=1)))


def solution(system, request):
    return Solution(system, request, TIMES.max(), {}, Solution(system, request, TIMES.max(), {}))


def differences(found, expected):
    names = "variance_unc", "variance_corr"
    return np.max([abs(found[name] / expected[name] - 1) for name in names], axis=0)


TIMES = np.array([[0.23, 0.7]])


@pytest.mark.parametrize("seed", range(10))
def test_the_series_and_the_number_basis_agree_within_their_errors(seed):
    system, recovery = random_lab(seed, 0.004)
    request, finish = reader(system, recovery)
    series = finish(TIMES, lab_averages(lab_terms(system, TIMES, request, 6)))
    found = finish(TIMES, solution(system, request).averages(2, TIMES[0]))
    allowed = found["series_error"] + series["series_error"]
    assert (differences(found, series) <= allowed).all() and allowed.max() < 0.01


@pytest.mark.parametrize(
    ("lab", "expected"),
    [
        ({"kerr": KHZ}, {1: (0.62231, 0.61935), 2: (1.14820, 1.14955), 5: (2.47837, 2.59441)}),
        ({"kerr": 20 * KHZ}, {0.5: (4.42640, 4.43217)}),
        (
            {"kerr": KHZ, "detuning": 0.01, "dephasing": 0.001},
            {1: (0.69063, 0.68803), 5: (2.83585, 2.97656)},
        ),
    ],
)
def test_the_device_has_the_reference_values(lab, expected):
    found = statistics_at(
        cmm.Model(**DEVICE, imperfections=lab), {}, np.array([[*expected]], float)
    )
    both = np.hstack([found["xi_unc"][0], found["xi_corr"][0]])
    np.testing.assert_allclose(both, [*expected.values()], atol=1e-5, rtol=0)
    assert (found["route"] == Route.NUMBER_BASIS).all() and (found["series_error"] < 1e-5).all()


def test_strong_kerr_during_the_gate_gives_what_the_validation_does():
    pytest.importorskip("qutip")
    from cmm.paper.coupled import CoupledRun

    keys = {"modes": [{"kappa": 0.5, "eta": 0.8, "n_th": 0.02, "squeezing_db": 2}]}
    keys |= {"hamiltonian": "0.1*Q^3", "nullifiers": {"N": "P + 0.3*Q^2"}}
    lab = {"kerr": 0.3, "detuning": -0.2, "dephasing": 0.02, "phase": 0.3, "delay": 0.2}
    run = CoupledRun(model=cmm.Model(**keys), duration=1, lab=lab, shear=True, cutoff=32).solve()
    end = cmm.exact(cmm.Model(**keys, imperfections=lab), 1, save=2, feedforward="shear").sel(
        time=1
    )
    assert end.routes.endswith("number_basis")
    assert differences(end, run) < end.series_error.item() + 1e-6 < 1e-4


@pytest.mark.parametrize("seed", range(8))
def test_a_stored_states_error_covers_what_a_much_higher_cutoff_changes(seed):
    """Kerr makes the tail's share oscillate, so two cutoffs often agree by accident here."""
    rng, degree = np.random.default_rng(seed), 3 + seed % 2
    gate = rng.uniform(0.1, 0.2) if degree == 3 else rng.uniform(0.02, 0.03)
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, eta=0, n_th=0.05, squeezing_db=rng.uniform(1, 3))],
        gate=f"{gate}*Q^{degree}",
        nullifiers={"N": f"P + {degree * gate}*Q^{degree - 1}"},
        imperfections={"kerr": 10 ** rng.uniform(-2, -0.5)},
    )
    assert_honest(next(batches(model, {}, 1))[1], Recovery(), rungs=(2, 3, 4, 5, 6), highest=8)


@pytest.mark.parametrize("seed", [1, 3, 4, 7])
def test_a_driven_gates_error_covers_what_a_much_higher_cutoff_changes(seed):
    assert_honest(*random_lab(seed, 0.15), rungs=(1, 2), highest=4)


def assert_honest(system, recovery, rungs, highest):
    request, finish = reader(system, recovery)
    times, plain = np.linspace(0.05, 0.6, 12), Solution(system, request, 0.6, {})
    best, *lower = (
        finish(times[None], unheard(plain.averages(rung, times))) for rung in (highest, *rungs)
    )
    errors = np.array([found["series_error"] for found in lower])
    true = np.array([differences(found, best) for found in lower])
    judged = (errors < 1e-2) & (errors >= best["series_error"])
    assert judged.sum() >= 10 and (true[judged] <= errors[judged]).all()
    assert (true[judged] / errors[judged]).max() > 0.01  # so the errors are not idly wide


def test_kerr_that_is_strong_enough_to_hold_the_tail_back_has_a_value():
    keys = {"modes": [RUNAWAY["modes"][0] | {"eta": 0}], "imperfections": {"kerr": 0.2}}
    data = cmm.exact(cmm.Model(**RUNAWAY | keys), 1, save=2)
    error = data.series_error[-1].item()
    assert error < 1e-3  # and the value is that of QuTiP's master equation at the cutoff 160
    assert data.variance_unc[-1].item() == pytest.approx(31.48977, rel=error)


def test_a_variance_that_a_runaway_tail_rules_is_withheld_for_that_reason():
    with pytest.warns(RuntimeWarning, match="NaN, as the variance is ruled by a runaway tail"):
        data = cmm.exact(cmm.Model(**RUNAWAY), 1, save=2).isel(time=-1, nullifier=0)
    assert data.xi_unc.isnull() and data.xi_corr.isnull() and data.route == Route.RUNAWAY_TAIL


def test_a_state_that_lies_beyond_every_cutoff_is_not_taken_for_the_vacuum():
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, alpha=60)], observables={"Q": "Q"}, imperfections={"kerr": 0.01}
    )
    with pytest.warns(RuntimeWarning, match="too strong for the series"):
        assert cmm.exact(model, 1, save=2).expectation_mean[-1].isnull()


@pytest.mark.parametrize(("alpha", "kappa"), [(2, 0.02), (1, 0.3), (4, 0.002), (7, 0.001)])
def test_a_coherent_state_collapses_and_revives_under_kerr(alpha, kappa):
    """⟨a⟩ = α exp(−κt/2 + |α|² iK(exp(−(κ + iK)t) − 1)/(κ + iK))."""
    kerr = 1.0
    model = cmm.Model(
        modes=[cmm.Mode(kappa=kappa, alpha=alpha)],
        observables={"Q": "Q", "P": "P"},
        imperfections={"kerr": kerr},
    )
    data = cmm.exact(model, 2 * np.pi, save=9)
    t, rate = data.time.values, kappa + 1j * kerr
    a = alpha * np.exp(-kappa * t / 2 + alpha**2 * 1j * kerr * np.expm1(-rate * t) / rate)
    right, error = np.sqrt(2) * np.transpose([a.real, a.imag]), data.series_error.values[:, None]
    assert (abs(data.expectation_mean - right) <= error * abs(right).clip(1) + 1e-12).all()
    assert error.max() < 1e-3


def master_equation(keys, lab, times, cutoff=60):
    """ρ at each time, from QuTiP, with a spread averaged by Gauss's rule."""
    qutip = pytest.importorskip("qutip")
    from cmm.paper.qutip_trajectories import FockModel

    fock = FockModel(cmm.Model(**keys), cutoff)
    n = qutip.num(cutoff)
    hamiltonian = fock.operator(fock.system.hamiltonian) + lab.get("kerr", 0) * n * (n - 1) / 2
    jumps = [*fock.channels[0], *fock.channels[1], np.sqrt(2 * lab.get("dephasing", 0)) * n]
    nodes, weights = np.polynomial.hermite_e.hermegauss(9 if "detuning_spread" in lab else 1)
    options = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6}
    runs = (
        qutip.mesolve(
            hamiltonian + delta * n, fock.state, [0, *times], c_ops=jumps, options=options
        )
        for delta in lab.get("detuning", 0) + lab.get("detuning_spread", 0) * nodes
    )
    states = [[rho.full() for rho in run.states[1:]] for run in runs]
    return np.average(states, axis=0, weights=weights), fock.readings


PHOTONS = {"modes": [{"kappa": 0.5, "n_th": 0.05, "fock": [1, "0.5j", 0.4], "squeezing_db": 1}]}
PHOTONS |= {"nullifiers": {"N": "P + 0.15*Q^2"}}
LABS = [
    (
        {"gate": "0.05*Q^3"},
        {"kerr": 0.3, "detuning": 0.5, "dephasing": 0.02, "detuning_spread": 0.1},
    ),
    ({"hamiltonian": "0.05*Q^3 + 0.2*P"}, {"kerr": -0.2, "detuning": 0.3, "dephasing": 0.02}),
    ({"hamiltonian": "0.05*Q^3"}, {"kerr": 0.001}),
    ({"gate": "0.05*Q^3"}, {"dephasing": 0.1}),
]


@pytest.mark.parametrize(("gate", "lab"), LABS)
def test_photons_have_the_master_equations_state_and_uncorrected_variance(gate, lab):
    model, times = cmm.Model(**PHOTONS, **gate, imperfections=lab), np.array([0.4, 0.8])
    expected, readings = master_equation(PHOTONS | gate, lab, times)
    for rho, error, right in zip(*density_matrices(system_of(model), times), expected, strict=True):
        distance = abs(np.linalg.eigvalsh(rho - np.pad(right, (0, len(rho) - len(right))))).sum()
        assert distance < error + 2e-5 < 1e-3

    data = cmm.exact(model, 0.8, save=2)
    mean, square = (np.trace(readings[k, "N"](0).full() @ expected[-1]) for k in ("mean", "square"))
    assert data.variance_unc[-1].item() == pytest.approx((square - mean**2).real, rel=2e-5)
    assert "xi_corr" not in data and "under imperfections" in data.corrected_absent


def test_photons_beside_other_modes_have_their_uncorrected_values_too():
    lab = {"kerr": [0.001, 0], "assumed": {"k": 0.6}}
    two = {"modes": [{"kappa": "k", "fock": 1}, {"kappa": 1, "fock": 2}], "gate": "0.05*Q1^3"}
    two |= {"parameters": {"k": 0.5}, "nullifiers": {"N": "P1 + 0.15*Q1^2"}}
    one = {
        "modes": [{"kappa": 0.5, "fock": 1}],
        "gate": "0.05*Q^3",
        "nullifiers": PHOTONS["nullifiers"],
    }
    (rho,), readings = master_equation(one, {"kerr": 0.001}, [1.0])
    mean, square = (np.trace(readings[k, "N"](0).full() @ rho) for k in ("mean", "square"))
    found = cmm.exact(cmm.Model(**two, imperfections=lab), 1, save=2, feedforward="displacement")
    assert found.variance_unc[-1].item() == pytest.approx((square - mean**2).real, rel=2e-6)
