"""Judge slurm-check's two runs: what Slurm was asked for, and the bits of the results."""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr

listing, local, slurm = map(Path, sys.argv[1:])
columns = ["name", "state", "account", "partition", "threads", "time", "memory"]
jobs = pd.read_csv(listing, sep=" ", names=columns, dtype={"account": str})
rules = jobs.name.str.extract(r"rule_(.+?)_wildcards")[0]

threaded = {"ensemble", "bootstrap"}
single = {"exact", "fit_records", "filter_records", "measure_witness"}
assert set(rules) == threaded | single, "a trivial rule left the submitting host"
assert set(jobs.account) == {"0123"} and set(jobs.partition) == {"main"}
assert jobs.threads.tolist() == [2 if rule in threaded else 1 for rule in rules]
assert jobs.name.str.contains("ensemble.*packed.*0-[1-9]$").any(), "no points were packed"
assert jobs.name.str.contains("ensemble.*split.*2of").any(), "no point was split"

assert jobs.state.tolist() == ["FAILED"] + ["COMPLETED"] * (len(jobs) - 1)
attempts = jobs[jobs.name == jobs.name[0]]
for column in ("time", "memory"):
    first, second = attempts[column].str.extract(r"(\d+)")[0].astype(int)
    assert second == 2 * first, f"the retry did not ask for twice the {column}"

for name in ("sweeps/packed", "sweeps/split", "experiments/shots", "experiments/shots_shots"):
    ours, theirs = (xr.load_dataset(run / f"results/{name}.nc") for run in (local, slurm))
    xr.testing.assert_identical(ours, theirs)
    numbers = [key for key in ours if ours[key].dtype.kind == "f"]
    assert all(ours[key].values.tobytes() == theirs[key].values.tobytes() for key in numbers)
print(f"{len(jobs)} Slurm jobs gave the local run's results, bit for bit")
