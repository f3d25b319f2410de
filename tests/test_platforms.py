"""What the recipes for platforms claim of their physics, against results derived by hand."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import cmm

PAGE = (Path(__file__).parents[1] / "docs" / "platforms.md").read_text("utf-8")


@pytest.fixture
def recipe(tmp_path):
    def load(name):
        (tmp_path / name).write_text(re.search(rf"# {name}\n(.*?)```", PAGE, re.S)[1], "utf-8")
        return cmm.load_model(tmp_path / name)

    return load


def end(model, duration):
    return cmm.exact(model, duration, save=2).isel(time=-1, nullifier=0)


def test_a_probes_back_action_stays_after_recentring(recipe):
    model = recipe("probe.yaml").with_parameters(efficiency=1)
    probed, dark = end(model, 1), end(model.with_parameters(probe=0), 1)
    assert probed.variance_corr - dark.variance_corr == pytest.approx(0.2, rel=2e-3)


def test_the_induced_gate_passes_on_the_ancillas_variance(recipe):
    """The output's nullifier is √2 P₁ + N₃ − 2zQ₁Q₂ in the operators before the beam splitters."""
    z, signal, helper = 0.33, 10**1.2, 10**-2
    mode = cmm.Mode(kappa=1, eta=0.9, squeezing_db=6)
    alone = cmm.Model(modes=[mode], gate=f"{z}*Q^3/3", nullifiers={"N": f"P + {z}*Q^2"})
    ancilla, gate = end(alone, 0.3), end(recipe("induced_gate.yaml"), 0.301)
    for name in ("variance_unc", "variance_corr"):
        expected = 1 / signal + ancilla[name].item() + z**2 * signal * helper
        assert gate[name].item() == pytest.approx(expected, rel=1e-6)


def test_the_particles_fringes_are_those_of_its_wavefunction(recipe):
    """The input is a pure state of Var Q = 1000, with extra noise in P, to which recoil adds."""
    flight, q = 1000, np.linspace(-400, 400, 1 << 16, endpoint=False)
    # Q + τP is τ times the momentum of the state after a phase of Q²/2τ.
    psi = np.exp(-(q**2) / 4000 - 1e-3j * q**3 + 0.5j * q**2 / flight)
    p = np.fft.fftshift(np.fft.fftfreq(len(q), (q[1] - q[0]) / (2 * np.pi)))
    pure = np.abs(np.fft.fftshift(np.fft.fft(psi))) ** 2
    noise = np.sqrt(1e-3 - 1 / 4000 + 0.02 * 0.01)
    expected = gaussian_filter1d(pure / pure.sum(), noise / (p[1] - p[0]), truncate=8)
    shown, stretch = (p > -2) & (p < 0.4), np.hypot(1, flight)
    x = flight * p[shown] / stretch
    state = cmm.average_state(recipe("particle.yaml"), 0.01, None, angles=np.arctan(flight), x=x)
    found = state.marginal_unc.squeeze() * (x[1] - x[0])
    np.testing.assert_allclose(found, expected[shown], atol=1e-4 * expected.max())
