"""How often the 95 % intervals cover the exact value, and how often good data raises an alarm.

python benchmarks/intervals.py [SEEDS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import cmm

GATES = [(3, 1.0, 1.0, 7), (4, 0.5, 0.25, 5), (5, 0.1, 0.5, 5)]  # the paper's


def percentile_interval(run, seed):
    """Of variance_unc, for comparison, over the same groups of trajectories."""
    end = run.isel(time=-1, nullifier=0)
    mu = end.nullifier_mean.values
    groups = (end.nullifier_variance.values + (mu - mu.mean()) ** 2).reshape(-1, 32).mean(axis=1)
    means = np.random.default_rng(seed).choice(groups, (1000, len(groups))).mean(axis=1)
    return np.quantile(means, [0.025, 0.975])


def coverage(degree, z, kappa, db, trajectories, seeds):
    keys = {"degree": degree, "z": z, "kappa_t": kappa, "squeezing_db": db}
    steps = int(cmm.sweep(**keys, trajectories=2000).steps)
    model = cmm.Model(
        modes=[cmm.Mode(kappa=kappa, squeezing_db=db)],
        hamiltonian=f"{z / degree}*Q^{degree}",
        nullifiers={"N": f"P + {z}*Q^{degree - 1}"},
    )
    rows = []
    for seed in range(seeds):
        data = cmm.sweep(**keys, trajectories=trajectories, steps=steps, seed=seed)
        row = {
            name: bool(data[f"{name}_low"] <= data[f"{name}_exact"] <= data[f"{name}_high"])
            for name in ("xi_unc", "xi_corr", "recovered")
        }
        run = cmm.simulate(model, 1, trajectories, steps=steps, seed=seed, save=2)
        low, high = percentile_interval(run, seed)
        row["xi_unc, percentile"] = low <= data.variance_unc_exact.item() <= high
        rows.append(row | {"warned": bool(data.attrs["warnings"])})
    return {"degree": degree, "trajectories": trajectories, **(100 * pd.DataFrame(rows).mean())}


def false_alarms(bins, records=20_000):
    mode = cmm.Mode(kappa=1, eta=0.8, n_th=0.05, squeezing_db=7, alpha=1)
    model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + t*Q^2"})
    run = cmm.simulate(model, 2, records, steps=bins, save=2, keep_record=True)
    with warnings.catch_warnings(record=True) as alarms:
        warnings.simplefilter("always", cmm.RecordWarning)
        for current in run.current.values:
            cmm.filter_record(model, cmm.Record(current, run.dt), save=2)
    return f"{len(alarms)} alarms in {records:,} simulated records of {bins} bins"


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 500
    warnings.simplefilter("ignore", RuntimeWarning)  # counted under "warned"
    table = pd.DataFrame(coverage(*gate, n, seeds) for n in (20_000, 1024) for gate in GATES)
    print(f"Per cent of {seeds} seeds:", table.to_markdown(index=False, floatfmt="g"), sep="\n")
    for bins in (10, 100, 3000):
        print(false_alarms(bins))
