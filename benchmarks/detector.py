"""False alarms, whitening, and the fit's errors and speed, all on simulated records.

Usage: python benchmarks/detector.py [alarms] [whitening] [coverage] [speed]
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from measure import Targets
from scipy import signal

import cmm

EXAMPLES = Path(__file__).parents[1] / "examples"
GUESS = cmm.load_model(EXAMPLES / "unknown.yaml")
TRUTH = GUESS.with_parameters(kappa=0.5, eta=0.8)
DURATION = 2  # µs


def simulated(shots, bins, seed=0, model=TRUTH):
    return cmm.simulate(model, DURATION, shots, steps=bins, save=2, keep_record=True, seed=seed)


def warns(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cmm.RecordWarning)
        function(*arguments, **options)
    return any(warning.category is cmm.RecordWarning for warning in caught)


def detected(folder, current, megahertz, lead, vacuum, rng, whiten=True):
    """The record of shots (trajectory, bin) that pass an AC coupling, with a lead in µs."""
    dt = DURATION / current.shape[1]
    coupling, settling = signal.butter(1, megahertz, "high", fs=1 / dt), round(40 / dt)
    before = rng.normal(0, dt**-0.5, (len(current), settling))
    shots = signal.lfilter(*coupling, np.c_[before, current])[:, settling - round(lead / dt) :]
    np.save(folder / "shots.npy", shots[..., None])
    noise = signal.lfilter(*coupling, rng.normal(0, dt**-0.5, settling + vacuum))
    np.save(folder / "vacuum.npy", noise[settling:])
    files = {"path": folder / "shots.npy", "vacuum": folder / "vacuum.npy"}
    return cmm.read_record(**files, dt=dt, start=lead, whiten=whiten)


def alarms(targets, folder):
    for shots, bins, count in ((1, 10, 4000), (1, 3000, 4000), (20, 100, 4000)):
        currents = simulated(shots * count, bins).current.values.reshape(count, shots, bins, 1)
        records = (cmm.Record(current, DURATION / bins) for current in currents)
        false = sum(warns(cmm.filter_record, TRUTH, record, save=2) for record in records)
        work = f"False alarms, {shots} shot(s) of {bins} bins"
        targets.add(work, 1000 * false / count, "in 1000", most=1, note=f"{false} of {count}")

    def calibrate_and_filter(current):
        np.save(folder / "shot.npy", current)
        np.save(folder / "vacuum.npy", rng.normal(0, 10, 4000))
        record = cmm.read_record(folder / "shot.npy", dt=0.01, vacuum=folder / "vacuum.npy")
        cmm.filter_record(TRUTH, record, save=2)

    rng, count = np.random.default_rng(0), 4000
    false = sum(warns(calibrate_and_filter, x) for x in simulated(count, 200).current.values)
    work = "False alarms, a shot and its vacuum trace"
    targets.add(work, 1000 * false / count, "in 1000", most=1, note=f"{false} of {count}")


def whitening(targets, folder):
    truth, ideal = simulated(2000, 200, seed=4), cmm.exact(TRUTH, DURATION).variance_corr[-1].item()

    def achieved(megahertz, lead, whiten):
        rng, current = np.random.default_rng(1), truth.current.values[..., 0]
        record = detected(folder, current, megahertz, lead, 1_000_000, rng, whiten)
        found = cmm.filter_record(TRUTH, record, save=2)
        missed = found.nullifier_mean.values[:, -1] - truth.nullifier_mean.values[:, -1]
        return ideal + missed.var()

    for megahertz in (0.2, 0.02):
        work, alone = f"Variance achieved, corner {megahertz} MHz", achieved(megahertz, 0, False)
        targets.add(f"{work}, as recorded", alone, "", note=f"ideal {ideal:.3f}")
        for lead in (0, 2, 5, 20):
            most = 0.76 if lead == 20 else round(alone, 3)
            targets.add(f"{work}, lead {lead} µs", achieved(megahertz, lead, True), "", most=most)


def coverage(targets, folder):
    def plain(seed):
        return cmm.Record(simulated(2000, 20, seed).current, DURATION / 20)

    def coupled(seed):
        current, rng = simulated(2000, 20, seed).current.values[..., 0], np.random.default_rng(seed)
        return detected(folder, current, 0.2, 20, 100_000, rng)

    for kind, record, seeds in (("flat", plain, 300), ("AC-coupled", coupled, 60)):
        fits = [cmm.fit(GUESS, record(seed), "kappa,eta") for seed in range(seeds)]
        pulls = np.array([(one.estimate - [0.5, 0.8]) / one.standard_error for one in fits])
        chance = 300 * (0.95 * 0.05 / seeds) ** 0.5
        for name, pull in zip(("kappa", "eta"), pulls.T, strict=True):
            note = f"{seeds} seeds; {100 * np.mean(abs(pull) < 1):.0f} % within one error"
            note += f"; mean {pull.mean():.2f} errors"
            work = f"Within 1.96 standard errors, {name}, {kind} detector"
            covered = 100 * np.mean(abs(pull) < 1.96)
            targets.add(work, covered, "%", least=round(95 - chance), note=note)


def speed(targets, _):
    def least(function, repeats):
        times = []
        for _ in range(repeats):
            start = time.process_time()
            function()
            times.append(time.process_time() - start)
        return min(times)

    record = cmm.Record(simulated(2000, 200).current, DURATION / 200)
    fitting = least(lambda: cmm.fit(GUESS, record, "kappa,eta"), 3)
    filtering = least(lambda: cmm.filter_record(TRUTH, record, save=2), 5)
    note = f"{fitting / filtering:.0f} times filtering them"
    targets.add("Fit two parameters to 2000 shots of 200 bins", fitting, "s", most=1, note=note)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (alarms, whitening, coverage, speed)}
    table = Targets()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or parts:
            parts[name](table, Path(scratch))
    table.show()
