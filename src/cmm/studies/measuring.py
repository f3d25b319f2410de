"""The steps of an experiment, from its files to each point's measured ξ.

A step takes plain settings, and then the answers of the steps before it. Its own answer is a set of
arrays that the store can keep, with any warnings among them. A model travels as its text.
"""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any

import numpy as np
import xarray as xr

from cmm.api.certify import certify_shots, prediction, shot_corrections
from cmm.api.fit import fit
from cmm.api.variables import dataset, model_labels, placed
from cmm.calculations.points import Arrays
from cmm.errors import InputError, RecordWarning, warn
from cmm.model.model import Model, system_of
from cmm.model.recovery import Feedforward, Recovery, Witness
from cmm.records.measurements import read_measurements, read_values
from cmm.records.reading.shots import SAME_STEP
from cmm.solvers.trajectories.time_grid import decimal_times

Names = Sequence[str] | None
_PER_SHOT = "shot:"  # begins the name of each array that has a row for each shot
_NOT_CORRECTIONS = ("file_index", "place", "angle", "outcome")


def _keeping_warnings(step: Callable[..., Arrays]) -> Callable[..., Arrays]:
    @wraps(step)
    def run(*arguments: Any) -> Arrays:
        with warnings.catch_warnings(record=True, action="always") as caught:
            arrays = step(*arguments)
        ours = (x for x in caught if issubclass(x.category, RuntimeWarning | RecordWarning))
        return arrays | {
            "warnings": np.array([" ".join(str(x.message).split()) for x in ours], str)
        }

    return run


def _packed(data: xr.Dataset) -> Arrays:
    return {"dataset": np.array(json.dumps(data.to_dict(), default=np.generic.item))}


def unpacked(answer: Arrays) -> xr.Dataset:
    return xr.Dataset.from_dict(json.loads(answer["dataset"].item()))


def _model(text: str, *fits: Arrays) -> Model:
    """The model with the estimates of a fit. A parameter that has no estimate keeps its value."""
    model = Model(**json.loads(text))
    for answer in fits:
        model = model.with_parameters(**unpacked(answer)["estimate"].to_series().dropna())
    return model


@_keeping_warnings
def fit_records(
    model: str,
    paths: Sequence[str],
    read: Mapping[str, Any],
    angle: Names,
    outcome: Names,
    parameters: Sequence[str],
) -> Arrays:
    record = read_measurements(paths, angle, outcome, **read).record
    if record is None:
        raise InputError(f"{paths[0]} holds no record, so there is nothing to fit; leave out `fit`")
    return _packed(fit(_model(model), record, parameters))


@_keeping_warnings
def filter_records(
    model: str,
    paths: Sequence[str],
    read: Mapping[str, Any],
    angle: Names,
    outcome: Names,
    feedforward: Feedforward,
    witness: Witness,
    *fits: Arrays,
) -> Arrays:
    """One batch's shots, each with its correction, and the clock of their records."""
    shots = read_measurements(paths, angle, outcome, **read)
    rows: Arrays = {"file_index": shots.file_index, "place": shots.place}
    if shots.angles is not None and shots.outcomes is not None:
        rows |= {"angle": shots.angles, "outcome": shots.outcomes}
    about: dict[str, object] = {"paths": paths, "bins": 0, "dt": 0.0, "time_unit": ""}
    if record := shots.record:
        rows |= shot_corrections(_model(model, *fits), record, Recovery(feedforward, witness))
        about |= {"bins": record.current.shape[1], "dt": record.dt}
        about["time_unit"] = record.time_unit or ""
    return {k: np.array(x) for k, x in about.items()} | {_PER_SHOT + k: x for k, x in rows.items()}


def joined_shots(batches: Sequence[Arrays], paths: Sequence[str], degrees: bool) -> Arrays:
    """The shots of a point's batches, in the order of its files, with their angles in radians."""
    first = batches[0]
    for other in batches[1:]:
        same_clock = all(other[name] == first[name] for name in ("bins", "time_unit"))
        same_step = np.isclose(other["dt"], first["dt"], rtol=SAME_STEP, atol=0)
        if not (same_clock and same_step and _layout(other) == _layout(first)):
            raise InputError(
                f"{other['paths'][0]} has {_contents(other)}, but {first['paths'][0]} has "
                f"{_contents(first)}; the files of one point must agree"
            )
    position = {path: i for i, path in enumerate(paths)}
    rows = {name: np.concatenate([x[_PER_SHOT + name] for x in batches]) for name in _layout(first)}
    rows["file_index"] = np.concatenate(
        [np.array([position[p] for p in x["paths"]])[x[f"{_PER_SHOT}file_index"]] for x in batches]
    )
    if degrees:
        rows["angle"] = np.radians(rows["angle"])
    order = np.argsort(rows["file_index"], kind="stable")
    return {name: values[order] for name, values in rows.items()}


def _layout(batch: Arrays) -> dict[str, tuple[int, ...]]:
    """The shape of one shot's row, in each array that has a row for each shot."""
    names = [name for name in batch if name.startswith(_PER_SHOT)]
    return {name.removeprefix(_PER_SHOT): batch[name].shape[1:] for name in names}


def _contents(batch: Arrays) -> str:
    clock = f"records of {batch['bins']} bins of {batch['dt']:.10g} {batch['time_unit']}".strip()
    modes = _layout(batch).get("outcome")
    outcomes = f" and outcomes of {modes[0]} mode(s)" if modes else ""
    return (clock if batch["bins"] else "no record") + outcomes


@_keeping_warnings
def measure_witness(
    model: str,
    paths: Sequence[str],
    duration: float | None,
    outcome: Names,
    degrees: bool,
    outcome_vacuum: Sequence[str],
    feedforward: Feedforward,
    witness: Witness,
    resamples: int,
    seed: str,
    *answers: Arrays,
) -> Arrays:
    """One point's dataset, from the answer of its fit, if it has one, and those of its batches."""
    fits, batches = ([x for x in answers if ("paths" in x) == kind] for kind in (False, True))
    fitted, shots = _model(model, *fits), joined_shots(batches, paths, degrees)
    if bins := batches[0]["bins"].item():
        if duration is not None:
            raise InputError("the records fix the duration; leave it out, or give `stop` in `read`")
        duration = decimal_times(bins * batches[0]["dt"].item(), batches[0]["dt"].item()).item()
    duration, recovery = duration or 0.0, Recovery(feedforward, witness)
    corrections = {name: x for name, x in shots.items() if name not in _NOT_CORRECTIONS}
    if outcome:
        if fits and (system_of(fitted).readout_eta != system_of(_model(model)).readout_eta).any():
            warn(
                "the fit changed readout_eta, on which the measured xi rests, and its error leaves "
                "out the fit's. A record does not show the final detector; give that an efficiency "
                "of its own"
            )
        vacuum = read_values(outcome_vacuum, outcome) if outcome_vacuum else None
        measured = shots["angle"], shots["outcome"], corrections or None
        data = certify_shots(fitted, duration, *measured, recovery, vacuum, resamples, int(seed))
    else:
        data = dataset(placed(prediction(fitted, duration, recovery)), model_labels(fitted))
    counted = dataset({"shot_count": ((), len(shots["place"])), "measured_at": ((), duration)}, {})
    return _packed(xr.merge([data, counted, *map(unpacked, fits)], combine_attrs="override"))
