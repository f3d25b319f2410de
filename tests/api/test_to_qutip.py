"""What `to_qutip` hands over is the lab that cmm solves."""

import numpy as np
import pytest

import cmm

qutip = pytest.importorskip("qutip")

LAB = {"detuning": 0.3, "kerr": 0.05, "dephasing": 0.02, "phase": 0.4}
KEYS = {
    "parameters": {"g": 0.05},
    "modes": [{"kappa": "0.4 + 0.3*t", "eta": 0.6, "n_th": 0.1, "squeezing_db": 2, "alpha": 0.3}],
    "channels": {"probe": {"operator": "a + 0.3*adag", "rate": "0.2*t", "eta": 0.5}},
    "gate": "g*Q^3",
    "hamiltonian": "0.3*t*P + 0.1*Q*P",
    "observables": {"N": "Q^2*P", "q": "Q"},
    "nullifiers": {"N": "P + 3*g*exp(t/2)*Q^2"},
}


def test_qutips_master_equation_gives_the_values_that_ignore_the_record():
    model = cmm.Model(**KEYS, imperfections=LAB | {"assumed": {"g": 0.08}})
    parts, data = cmm.to_qutip(model, 40), cmm.exact(model, 1, save=3)
    jumps = parts["c_ops"] + parts["sc_ops"]
    run = qutip.mesolve(parts["H"], parts["rho0"], data.time.values, jumps, e_ops=parts["e_ops"])
    found = {name: np.real(values) for name, values in run.e_data.items()}
    np.testing.assert_allclose(found["N^2"] - found["N"] ** 2, data.variance_unc[:, 0], rtol=3e-5)
    means = np.transpose([found["observable N"], found["q"]])
    np.testing.assert_allclose(means, data.expectation_mean, atol=3e-5)


def test_each_detector_sees_its_own_quadrature_in_the_records_order():
    """The current's mean is √(2ηκ)⟨Q cos θ + P sin θ⟩, here of coherent states."""
    model = cmm.Model(
        modes=[cmm.Mode(kappa=2, eta=0), cmm.Mode(kappa=0.5, eta=0.8, alpha=0.3 + 0.4j)],
        channels={"probe": {"operator": "Q1", "rate": 0.3, "eta": 1}},
        observables={"q": "Q2"},
        imperfections={"phase": [0, 0.7]},
    )
    parts = cmm.to_qutip(model, 9)
    means = [qutip.expect(c + c.dag(), parts["rho0"]) for c in parts["sc_ops"]]
    quadrature = np.sqrt(2) * (0.3 * np.cos(0.7) + 0.4 * np.sin(0.7))
    assert means == pytest.approx([np.sqrt(0.8) * quadrature, 0], abs=1e-7)


@pytest.mark.parametrize(
    "keys", [KEYS, {"modes": [{"kappa": 1, "eta": 0}], "observables": {"q": "Q"}}]
)
def test_the_parts_are_the_arguments_of_smesolve(keys):
    parts, times = cmm.to_qutip(cmm.Model(**keys), 12), np.linspace(0, 0.02, 3)
    options = {"dt": 0.005, "progress_bar": ""}
    run = qutip.smesolve(**parts, tlist=times, ntraj=1, seeds=1, options=options)
    start = np.sqrt(2) * keys["modes"][0].get("alpha", 0)
    assert run.e_data["q"][0] == pytest.approx(start, abs=1e-3)


def test_a_spread_is_not_left_out_in_silence():
    with pytest.warns(RuntimeWarning, match="detuning_spread is left out"):
        cmm.to_qutip(cmm.Model(**KEYS, imperfections={"detuning_spread": 0.1}), 8)


@pytest.mark.parametrize(
    ("keys", "cutoff", "message"),
    [
        (KEYS, 1, "cutoff"),
        (KEYS, 2.5, "cutoff"),
        ({"modes": [{"kappa": 1}] * 6, "observables": {"q": "Q1"}}, 50, "GB.*lower the cutoff"),
    ],
)
def test_a_cutoff_that_cannot_serve_is_refused(keys, cutoff, message):
    with pytest.raises(cmm.InputError, match=message):
        cmm.to_qutip(cmm.Model(**keys), cutoff)
