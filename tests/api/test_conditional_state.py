"""Each shot's state: against QuTiP on shared records, and against the hierarchy's moments."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from example_models import driven_gate, kept_record, random_model

import cmm
from cmm.model.model import replaced

qutip = pytest.importorskip("qutip")

DURATION, STEP = 0.5, 1e-3
POINTS = {"q": np.linspace(-3, 3, 13), "p": np.linspace(-4, 3, 15)}


def simulated(model, shots, steps=50, duration=0.6):
    return kept_record(cmm.simulate(model, duration, shots, steps=steps, keep_record=True))


def one_mode(hamiltonian, channels=None, **mode):
    modes = [{"kappa": 0.6, "eta": 0.7, **mode}]
    return cmm.Model(
        modes=modes, hamiltonian=hamiltonian, channels=channels or {}, observables={"Q": "Q"}
    )


def lab(name):
    """A model, and its Hamiltonian, input, unseen and seen operators, written again for QuTiP."""
    size = 14 if name == "two modes" else 36
    a, q, p = qutip.destroy(size), qutip.position(size), qutip.momentum(size)
    loss = [np.sqrt(0.18) * a], [np.sqrt(0.42) * a]
    coherent, photons = (
        qutip.coherent(size, 0.4 + 0.3j),
        qutip.basis(size, 1) + 0.5j * qutip.basis(size, 2),
    )
    if name == "cubic":
        model = one_mode("0.25*Q^3 + 0.4*Q*P + 0.5*P", alpha=0.4 + 0.3j)
        return model, 0.25 * q**3 + 0.2 * (q * p + p * q) + 0.5 * p, coherent, *loss
    if name == "quartic":
        return one_mode("0.08*Q^4", alpha=0.4 + 0.3j), 0.08 * q**4, coherent, *loss
    if name == "photons":
        return one_mode("0.2*Q^3", fock=[0, 1, 0.5j]), 0.2 * q**3, photons.unit(), *loss
    if name == "quartic with photons":
        return one_mode("0.03*Q^4", fock=[0, 1, 0.5j]), 0.03 * q**4, photons.unit(), *loss
    if name == "channel":
        probe = {"probe": {"operator": "Q", "rate": 0.5, "eta": 0.6}}
        unseen, seen = [*loss[0], np.sqrt(0.2) * q], [*loss[1], np.sqrt(0.3) * q]
        return one_mode("0.25*Q^3", probe, alpha=0.4 + 0.3j), 0.25 * q**3, coherent, unseen, seen
    model = cmm.Model(
        modes=[{"kappa": 0.6, "fock": 1}, {"kappa": 0.3, "fock": [1, 1]}],
        hamiltonian="0.15*Q1^2*Q2 + 0.5*Q1*P2 - 0.2*Q2*P1",
        observables={"Q": "Q1"},
    )
    one, both = qutip.qeye(size), qutip.tensor
    hamiltonian = 0.15 * both(q * q, q) + 0.5 * both(q, p) - 0.2 * both(p, q)
    start = both(qutip.basis(size, 1), (qutip.basis(size, 0) + qutip.basis(size, 1)).unit())
    return model, hamiltonian, start, [], [np.sqrt(0.6) * both(a, one), np.sqrt(0.3) * both(one, a)]


@cache
def from_qutip(name):
    """A model, one of QuTiP's simulated records, and the state of the last mode at its end."""
    model, hamiltonian, start, unseen, seen = lab(name)
    times = np.linspace(0, DURATION, round(DURATION / STEP) + 1)
    options = {"dt": STEP, "method": "platen", "store_measurement": "middle", "progress_bar": ""}
    options |= {"store_states": False, "store_final_state": True, "keep_runs_results": True}
    keywords = {"sc_ops": seen, "ntraj": 1, "seeds": 1, "options": options}
    if unseen:
        run = qutip.smesolve(hamiltonian, start, times, c_ops=unseen, **keywords)
    else:
        run = qutip.ssesolve(hamiltonian, start, times, **keywords)
    record = cmm.Record(np.real(run.measurement).transpose(0, 2, 1), STEP)
    return model, record, run.runs_final_states[0].ptrace(len(model.modes) - 1).unit()


@pytest.mark.parametrize(
    "name", ["cubic", "quartic", "photons", "quartic with photons", "channel", "two modes"]
)
def test_the_state_is_qutips_on_a_shared_record(name):
    model, record, theirs = from_qutip(name)
    x, angle = np.linspace(-3, 3, 13), 1.1
    keywords = {"photons": 6, "angles": angle, "x": x, "mode": len(model.modes)}
    ours = cmm.conditional_state(model, record, **POINTS, **keywords).squeeze()
    wigner = qutip.wigner(theirs, *POINTS.values()).T
    assert np.abs(ours.wigner - wigner).max() < 5e-4
    assert np.abs(ours.wigner - wigner[::-1]).max() > 0.02
    assert np.abs(ours.rho_real + 1j * ours.rho_imag - theirs.full()[:7, :7]).max() < 1e-3
    assert ours.purity.item() == pytest.approx(theirs.purity(), abs=1e-3)

    along = np.linspace(-7, 7, 141)
    turned = (-1j * angle * qutip.num(theirs.shape[0])).expm()
    marginal = np.trapezoid(qutip.wigner(turned * theirs * turned.dag(), x, along), along, axis=0)
    assert np.abs(ours.marginal - marginal).max() < 1e-3


def test_a_qutip_ket_is_a_target():
    model, record, theirs = from_qutip("photons")
    ket, shifts = qutip.basis(36, 1), np.linspace(-1.5, 1.5, 151)
    best = max(qutip.expect(theirs, qutip.displace(36, 1j * shift) * ket) for shift in shifts)
    found = cmm.conditional_state(model, record, target=ket).fidelity.item()
    assert found == pytest.approx(best, abs=1e-3)
    with pytest.raises(cmm.InputError, match="target: must be a ket"):
        cmm.conditional_state(model, record, target=theirs)


@pytest.mark.parametrize(
    ("seed", "steps"), [(0, 60), (1, 60), (2, 60), (3, 900), (4, 900), (5, 900)]
)
def test_moments_of_the_wigner_function_are_the_hierarchys_on_random_models(seed, steps):
    operators = {"q": "Q1", "p": "P1", "qq": "Q1^2", "qp": "Q1*P1", "pp": "P1^2"}
    model = replaced(random_model(seed), observables=operators)
    record = simulated(model, 2, steps)
    points = {"q": np.linspace(-10, 10, 201), "p": np.linspace(-60, 60, 1201)}
    data = cmm.conditional_state(model, record, save=3, **points)
    q, p = data.q, data.p
    found = [(data.wigner * x).integrate(["q", "p"]) for x in (q, p, q * q, q * p, p * p)]
    expected = cmm.filter_record(model, record, save=3).expectation
    assert np.stack(found, axis=-1) == pytest.approx(expected.values, rel=1e-3, abs=2e-4)


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
@pytest.mark.parametrize(("degree", "mode"), [(3, {}), (4, {}), (3, {"fock": 2, "alpha": 1})])
def test_a_corrected_state_has_the_filters_variance_about_zero(degree, mode, feedforward):
    model = driven_gate(degree, 0.3, squeezing_db=2, eta=0.8, **mode)
    record = simulated(model, 2, duration=1)
    points = {"q": np.linspace(-9, 9, 181), "p": np.linspace(-60, 60, 1201)}
    data = cmm.conditional_state(model, record, feedforward, **points)
    nullifier = data.p + 0.3 * data.q ** (degree - 1)
    mean, square = ((data.wigner * nullifier**n).integrate(["q", "p"]) for n in (1, 2))
    filtered = cmm.filter_record(model, record, feedforward=feedforward).isel(time=-1)
    assert abs(mean).max() < 1e-4
    assert square.values == pytest.approx(filtered.nullifier_variance.values, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        driven_gate(),
        driven_gate(5, 0.05, 0.5, 2),
        driven_gate(3, 0.3, 0.5, 0, fock=[1, 0, 0, 1j, 1]),
        one_mode(
            "Q^4/4", {"probe": {"operator": "Q", "rate": "t", "eta": 1}}, kappa="1 - t", eta=1
        ),
    ],
)
def test_a_pure_input_that_is_watched_perfectly_stays_pure(model):
    data = cmm.conditional_state(model, simulated(model, 3, 500), save=3)
    assert data.purity.values == pytest.approx(1, abs=2e-5)
    assert (data.negativity.isel(time=-1) > 0.005).all()


@pytest.mark.parametrize(
    ("hamiltonian", "kappa"),
    [
        ("Q^3/3", 1),
        ("Q^3/3", 3),
        ("0.4*Q^2 + 0.1*Q^3", 0.3),
        ("20*pulse(0.46, 0.47)*Q^3", 1),
        ("Q^4/8", 0.5),
        ("Q^3/9 + 0.5*Q*P", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:the record's bins", "ignore:with 8 steps")
def test_state_error_covers_what_wide_bins_cost(hamiltonian, kappa):
    """With no detector the true state is the average, which takes as many steps as it needs."""
    model = one_mode(hamiltonian, kappa=kappa, eta=1e-12, squeezing_db=5)
    true = cmm.average_state(model, 1, None, q=0, p=0)
    coarse = cmm.conditional_state(model, simulated(model, 1, 8, 1), q=0, p=0)
    worst = max(
        abs(coarse[x] - true[f"{x}_unc"]).item() for x in ("negativity", "purity", "fidelity")
    )
    assert coarse.state_error.item() / 30 < worst < coarse.state_error.item()


def test_a_stack_has_no_wigner_functions_unless_asked_and_its_memory_is_bounded():
    model = driven_gate(eta=0.8)
    record = simulated(model, 2000, 70, 1)
    few = cmm.conditional_state(model, cmm.Record(record.current[-3:], record.dt))
    tracemalloc.start()
    data = cmm.conditional_state(model, record)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # their Wigner functions would take 600 MB
    assert "wigner" in few and "wigner" not in data and "`q` and `p`" in data.wigner_absent
    assert data.negativity[-3:].values == pytest.approx(few.negativity.values, abs=1e-4)


def test_a_correction_needs_a_nullifier():
    model = one_mode("Q^3/3")
    with pytest.raises(cmm.InputError, match="no nullifier"):
        cmm.conditional_state(model, simulated(model, 1), "shear")
