"""Give QuTiP's records to cmm, and measure how far apart the two are."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from time import process_time
from timeit import repeat

import numpy as np
import xarray as xr

from cmm.api.filter_record import filter_record, follow
from cmm.api.variables import dataset, model_dataset
from cmm.hierarchy.readout import Request
from cmm.model.model import Model, model_text, system_of
from cmm.paper.validation import setups
from cmm.paper.validation.config import Validation
from cmm.paper.validation.labels import labelled
from cmm.paper.validation.setups import PAPER_WIDTH
from cmm.records.record import Record
from cmm.solvers import bootstrap, groups, witness
from cmm.solvers.engine import engine_for
from cmm.studies.project import project

INTEGRATORS = ("splitting", "euler", "euler_without_moyal")
MOMENTS = {"mean": "nullifier_mean", "variance": "nullifier_variance"}
STATISTICS = ("xi_unc", "xi_corr", "recovered")
_RESAMPLES = 1000


def record_of(fock: xr.Dataset, merged: int = 1) -> Record:
    """QuTiP's currents, with so many of their bins made into one."""
    return Record(fock.current.coarsen(bin=merged).mean().values, fock.attrs["dt"] * merged)


def _expectations(model: Model, record: Record, integrator: str) -> np.ndarray:
    """Through the engine, since `filter_record` does not offer the integrator that is wrong."""
    system = system_of(model)
    engine = engine_for(system, "current", Request(), integrator)
    return follow(system, engine, record, None)[1]["expectation"]


def _rms(differences: np.ndarray) -> np.ndarray:
    """Over all but the last axis."""
    return np.sqrt(np.mean(differences.reshape(-1, differences.shape[-1]) ** 2, axis=0))


def agreement(
    model: Model, widths: Sequence[float], fock: xr.Dataset, coarse: xr.Dataset
) -> xr.Dataset:
    """Each integrator's error at each width of bin, and the reference's own."""
    reference = fock.expectation.values
    error, endpoint = np.empty((2, len(INTEGRATORS), len(widths), len(model.observables)))
    variables: dict[str, tuple] = {}
    for k, width in enumerate(widths):
        merged = round(width / fock.attrs["dt"])
        record, theirs = record_of(fock, merged), reference[:, ::merged]
        ours = np.array([_expectations(model, record, name) for name in INTEGRATORS])
        error[:, k] = [_rms(difference) for difference in ours - theirs]
        endpoint[:, k] = [_rms(difference[:, -1]) for difference in ours - theirs]
        if width == PAPER_WIDTH:
            times = fock.time.values[::merged]
            variables["reference"] = ("time", "observable"), theirs[0]
            variables["filtered"] = ("integrator", "time", "observable"), ours[:, 0]
    variables |= {
        "error": (("integrator", "width", "observable"), error),
        "endpoint_error": (("integrator", "width", "observable"), endpoint),
        "reference_change": (("observable",), _rms(coarse.expectation.values - reference[:, ::2])),
        "tail": (("trajectory",), fock["tail"].max("time")),
    }
    if len(widths) > 1:
        slopes = [np.polyfit(np.log(widths), np.log(errors), 1)[0] for errors in error]
        variables["slope"] = ("integrator", "observable"), slopes
    coordinates = {"integrator": list(INTEGRATORS), "width": list(widths)}
    return model_dataset(model, times, variables, coordinates, cutoff=fock.attrs["cutoff"])


def cutoff_scan(model: Model, ensembles: Sequence[xr.Dataset]) -> xr.Dataset:
    """The same noise at each cutoff: against the highest cutoff, against cmm, and in time."""

    def largest(one: xr.Dataset, other: xr.Dataset) -> list[float]:
        return [np.abs(one[name].values - other[name].values).max() for name in MOMENTS.values()]

    filtered = [filter_record(model, record_of(fock)) for fock in ensembles]
    one_record = partial(filter_record, model, record_of(ensembles[-1].isel(trajectory=[0])))
    variables = {
        "truncation": (("cutoff", "moment"), [largest(f, ensembles[-1]) for f in ensembles]),
        "deviation": (("cutoff", "moment"), list(map(largest, ensembles, filtered))),
        "tail": (("cutoff",), [fock["tail"][:, -1].max() for fock in ensembles]),
        "seconds": (("cutoff", "trajectory"), [fock.seconds for fock in ensembles]),
        "cmm_seconds": ((), np.median(repeat(one_record, timer=process_time, number=10)) / 10),
    }
    coordinates = {"cutoff": [fock.attrs["cutoff"] for fock in ensembles], "moment": list(MOMENTS)}
    return dataset(variables, coordinates, model=model_text(model))


def dephased(ensembles: Sequence[xr.Dataset], seed: int) -> xr.Dataset:
    """The witness of Fock-space ensembles under each noise, beside the projection's values."""
    times = ensembles[0].time.values
    sampled = [_sampled_witness(fock, seed) for fock in ensembles]
    exact = project(
        **setups.DEVICE, dephasing=["none", *setups.NOISES], time_us=list(times), trajectories=0
    )
    curves, noisy = ("dephasing", "time"), exact.sel(dephasing=list(setups.NOISES))
    variables: dict[str, tuple] = {
        name + suffix: (curves, [results[name + suffix] for results in sampled])
        for name in STATISTICS
        for suffix in ("", "_low", "_high")
    }
    variables |= {f"{name}_exact": (curves, noisy[f"{name}_exact"]) for name in STATISTICS}
    variables |= {
        "standard_error": (("dephasing", "statistic", "time"), [r["errors"] for r in sampled]),
        "xi_corr_loss_limited": (("time",), exact.xi_corr_exact.sel(dephasing="none")),
        "tail": (("dephasing",), [fock["tail"].max() for fock in ensembles]),
    }
    coordinates = {"dephasing": list(setups.NOISES), "statistic": list(STATISTICS)}
    records = ensembles[0].sizes["trajectory"]
    data = model_dataset(
        setups.STORAGE.model, times, variables, coordinates, records=records, **setups.DEVICE
    )
    data.time.attrs["units"] = "µs"
    return data


def _sampled_witness(fock: xr.Dataset, seed: int) -> dict[str, np.ndarray]:
    """Var(N − μ) = E[Var_c N] + Var(⟨N⟩_c − μ), with μ from the filter that ignores the noise."""
    model, pairs = setups.STORAGE.model, [(0, 0)]
    recentring = filter_record(model, record_of(fock)).nullifier_mean.values

    def variance(mean: np.ndarray) -> groups.Estimate:
        moments = {"mean": mean, "covariance": fock.nullifier_variance.values}
        return groups.covariances(groups.summarise(moments, pairs, size=1), pairs)[0]

    mean = fock.nullifier_mean.values
    estimates = witness.estimates(
        system_of(model), fock.time.values, variance(mean), variance(mean - recentring)
    )
    results = bootstrap.intervals(estimates, _RESAMPLES, seed)
    errors = [np.linalg.norm(estimates[name].influence, axis=0) for name in STATISTICS]
    return {name: x[..., 0] for name, x in (results | {"errors": np.array(errors)}).items()}


def compare(study: str, config: Validation, files: Sequence[Sequence[str]]) -> xr.Dataset:
    """One study's result, from the files of each of its ensembles."""
    ensembles = [
        xr.concat([xr.load_dataset(path) for path in paths], "trajectory") for paths in files
    ]
    studies: Mapping[str, Callable[[], xr.Dataset]] = {
        "single_mode": lambda: agreement(
            setups.SINGLE_MODE.model, config.single_mode.widths, *ensembles
        ),
        "two_modes": lambda: agreement(setups.TWO_MODES.model, config.two_modes.widths, *ensembles),
        "cutoff_scan": lambda: cutoff_scan(
            setups.timing(config.cutoff_scan.kappa).model, ensembles
        ),
        "dephasing": lambda: dephased(ensembles, config.seed),
    }
    return labelled(studies[study]()).assign_attrs(
        config=config.model_dump_json(), qutip_version=ensembles[0].attrs["qutip_version"]
    )
