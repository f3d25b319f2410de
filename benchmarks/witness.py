"""The measured witness: its speed, its false certifications, its coverage and its plans.

python benchmarks/witness.py [RUNS]

The experiments are simulated from wavefunctions, without cmm. RUNS is the number of experiments for
each Gaussian state; each gate gets a tenth as many. The manual's figures are for 1000.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import cpu

import cmm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import wavefunction_lab as lab

USUAL, FIVE = np.radians([0, 45, 90, 135]), np.arange(5) * np.pi / 5
BEST = {"feedforward": "shear", "witness": "best"}


def gate(squeezing_db=2.5, eta=0.8, z=1.0):
    mode = cmm.Mode(kappa=1, eta=eta, squeezing_db=squeezing_db)
    return cmm.Model(modes=[mode], hamiltonian=f"{z}*Q^3/3", nullifiers={"N": "P + Q^2"})


def experiment(rng, angles):
    current, states = lab.gate(rng, len(angles), squeezing_db=2.5, eta=0.8)
    outcomes = lab.outcomes(rng, states, angles, points=128)[0]
    return angles, outcomes, cmm.Record(current[..., None], 1 / 20)


def settings(rng, angles, shots):
    return rng.uniform(0, np.pi, shots) if angles is None else np.resize(angles, shots)


def run(kind, truth, *arguments, **options):
    """The significance, the error of ξ, and whether it was covered and warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = cmm.certify(*arguments, **options).isel(nullifier=0)
    return {
        "significance": data[f"significance_{kind}"].item(),
        "bias": data[f"xi_{kind}"].item() - truth,
        "covered": float(data[f"xi_{kind}_low"] <= truth <= data[f"xi_{kind}_high"]),
        "few shots dominate": float(any("dominate" in str(x.message) for x in caught)),
    }


def on_the_bound(runs, shots, angles, with_record=False, **options):
    """A Gaussian state with ξ = 1, which the paper's gate is a wrong model of.

    A record is pure noise for a gate too weak to matter, so the corrected ξ stays at 1 too.
    """
    rng, rows = np.random.default_rng(shots), []
    for _ in range(runs):
        own = settings(rng, angles, shots)
        outcomes = lab.gaussian(rng, lab.on_the_bound(), own)
        if with_record:
            record = cmm.Record(rng.normal(scale=10**0.5, size=(shots, 10, 1)), 0.1)
            rows.append(run("corr", 1, gate(0.1, 0.01), own, outcomes, record, **options))
        else:
            rows.append(run("unc", 1, gate(7, 1), own, outcomes, duration=1, **options))
    table = pd.DataFrame(rows)
    return {"3 errors below 1": (table.pop("significance") >= 3).mean(), **table.mean()}


def cubic_gate(runs, shots=None, angles=None, **options):
    """Without `shots`, as `shots_needed` plans it for five standard errors."""
    rng, plan = np.random.default_rng(0), cmm.shots_needed(gate(), 1, **options)
    planned = np.repeat(plan.angle.values, (plan.share * plan.shots_corr).values.astype(int))
    rows = []
    for _ in range(runs):
        own = planned if shots is None else settings(rng, angles, shots)
        rows.append(
            run("corr", plan.xi_corr_exact.item(), gate(), *experiment(rng, own), **options)
        )
    table = pd.DataFrame(rows)
    return {"shots": len(own), **table.mean(), "error of the bias": table.bias.sem()}


def speed():
    rng = np.random.default_rng(0)
    angles, outcomes, record = experiment(rng, np.resize(USUAL, 20_000))
    angles, outcomes = np.tile(angles, 50), np.tile(outcomes, 50)
    record = cmm.Record(np.tile(record.current, (50, 1, 1)), record.dt)
    scan = rng.uniform(0, np.pi, len(angles))
    scanned = lab.gaussian(rng, lab.on_the_bound(), scan)
    cases = {
        "shots_needed, a cubic (target 1 s)": lambda: cmm.shots_needed(gate(), 1),
        "certify, 1e6 outcomes (target 2 s)": lambda: cmm.certify(
            gate(), angles, outcomes, None, 1
        ),
        "  with a scanned phase": lambda: cmm.certify(gate(7, 1), scan, scanned, None, 1),
        "  with records of 20 bins": lambda: cmm.certify(gate(), angles, outcomes, record),
        "  and the shear and the best z": lambda: cmm.certify(
            gate(), angles, outcomes, record, **BEST
        ),
    }
    with warnings.catch_warnings(action="ignore"):
        for name, function in cases.items():
            print(f"{name}: {cpu(function, 1):.2f} s of CPU time", flush=True)


def show(rows):
    print(pd.DataFrame(rows).T.round(4).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 150
    speed()
    print(f"\nGaussian states on the bound, {runs} experiments each (target: 0.005 certified)")
    show(
        {
            "400 shots, 4 angles": on_the_bound(runs, 400, USUAL),
            "2000 shots, 4 angles": on_the_bound(runs, 2000, USUAL),
            "2000 shots, 5 angles, best": on_the_bound(runs, 2000, FIVE, witness="best"),
            "2000 shots, scanned": on_the_bound(runs, 2000, None),
            "2000 shots, records, shear, best": on_the_bound(runs, 2000, USUAL, True, **BEST),
        }
    )
    print(f"A cubic gate, {runs // 10} experiments each")
    show(
        {
            "as planned": cubic_gate(runs // 10),
            "as planned, shear, best": cubic_gate(runs // 10, **BEST),
            "4 usual angles": cubic_gate(runs // 10, 8000, USUAL),
            "scanned": cubic_gate(runs // 10, 8000),
        }
    )
