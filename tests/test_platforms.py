"""What the recipes for platforms claim of their physics, against results derived by hand."""

import re
from pathlib import Path

import pytest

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
