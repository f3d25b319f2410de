"""Judge slurm-check's two runs: what Slurm was asked for, and the bits of the results."""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr

listing, local, slurm = map(Path, sys.argv[1:])
columns = ["name", "state", "account", "partition", "threads", "time", "memory"]
jobs = pd.read_csv(listing, sep=" ", names=columns, dtype={"account": str})
rules = jobs.name.str.split("_").str[1]

assert set(rules) == {"ensemble", "bootstrap", "exact"}, "a trivial rule left the submitting host"
assert set(jobs.account) == {"0123"} and set(jobs.partition) == {"main"}
assert jobs.threads.tolist() == [1 if rule == "exact" else 2 for rule in rules]
assert jobs.name.str.contains("ensemble.*packed.*0-[1-9]$").any(), "no points were packed"
assert jobs.name.str.contains("ensemble.*split.*2of").any(), "no point was split"

assert jobs.state.tolist() == ["FAILED"] + ["COMPLETED"] * (len(jobs) - 1)
attempts = jobs[jobs.name == jobs.name[0]]
for column in ("time", "memory"):
    first, second = attempts[column].str.extract(r"(\d+)")[0].astype(int)
    assert second == 2 * first, f"the retry did not ask for twice the {column}"

for name in ("packed", "split"):
    ours, theirs = (xr.load_dataset(run / f"results/sweeps/{name}.nc") for run in (local, slurm))
    xr.testing.assert_identical(ours, theirs)
    assert all(ours[key].values.tobytes() == theirs[key].values.tobytes() for key in ours)
print(f"{len(jobs)} Slurm jobs gave the local run's results, bit for bit")
