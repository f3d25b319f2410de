"""The dataset of a set of trajectories, whether simulated or measured."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from cmm.api.variables import Placed, model_dataset, placed
from cmm.errors import warn
from cmm.hierarchy.shear import pattern_of
from cmm.model.model import Model, system_of
from cmm.model.recovery import Feedforward
from cmm.model.system import System
from cmm.solvers.inference.detector_columns import monitors_a_channel


def numbers_at_each_time(system: System, feedforward: Feedforward) -> int:
    """How many numbers the dataset holds for one trajectory at one time."""
    nullifiers = len(system.nullifiers)
    shear = system.modes**2 * (feedforward == "shear")
    return len(system.observables) + nullifiers * (nullifiers + 2) + shear


def warn_of_negative_variances(results: Mapping[str, np.ndarray], integrator: str) -> None:
    """Only Euler's step can make a variance negative. The default step is a physical map."""
    if integrator == "euler" and (least := results["variance"].min(initial=0)) < 0:
        warn(
            f"a conditional variance is negative, down to {least:.3g}, because Euler's steps are "
            "too long for this model; use the default integrator, or shorter steps"
        )


def trajectory_dataset(
    model: Model,
    times: np.ndarray,
    results: Mapping[str, np.ndarray],
    others: Mapping[str, Placed],
    **attributes: str | float,
) -> xr.Dataset:
    """The engine's results (trajectory, time, ...) under the names that users see, and `others`.

    The dimension `mode` holds the monitored modes. A shear acts on all modes, so with one it
    holds them all, and what belongs to a detector is NaN for a mode that has none. If the model
    monitors a channel, what belongs to a detector is over the dimension `detector` instead.
    """
    system = system_of(model)
    structure, shown = system.structure, {}
    if monitors_a_channel(system):
        others = {
            name: (tuple("detector" if x == "mode" else x for x in dimensions), values)
            for name, (dimensions, values) in others.items()
        }
    if model.observables:
        shown["expectation"] = results["expectation"]
    if model.nullifiers:
        shown |= {"nullifier_mean": results["mean"], "nullifier_variance": results["variance"]}
    if len(model.nullifiers) > 1:
        layout = pattern_of(structure) if "shear" in results else structure
        shown["nullifier_covariance"] = layout.square(results["covariance"])
    if "shear" in results:
        shown["shear"] = pattern_of(structure).matrix(results["shear"])
        others = {name: _on_all_modes(system, variable) for name, variable in others.items()}
        attributes["feedforward"] = "shear"
    variables = placed(shown, "trajectory", "time") | dict(others)
    # Given plain arrays, xarray imports dask.array to look at them, which takes a second.
    values = {name: xr.Variable(*own, fastpath=True) for name, own in variables.items()}
    data = _frame(model, system, times, variables).copy(deep=False, data=values)
    data.attrs |= attributes
    return data


_frames: dict[Hashable, tuple[np.ndarray, xr.Dataset]] = {}  # the latest, with its times


def _frame(
    model: Model, system: System, times: np.ndarray, variables: Mapping[str, Placed]
) -> xr.Dataset:
    """A labelled dataset of these shapes, with no values.

    Labelling takes longer than filtering a record, so the latest frame serves the next record too.
    """
    shapes = tuple((name, own, np.shape(values)) for name, (own, values) in variables.items())
    key = system, shapes
    known, frame = _frames.get(key, (times, None))
    if frame is None or not np.array_equal(known, times):
        labels = {"trajectory": np.arange(shapes[0][2][0]), "detector": np.array(system.detectors)}
        if "shear" in variables:
            labels |= dict.fromkeys(("mode", "other_mode"), np.arange(1, system.modes + 1))
        for shared in labels.values():
            shared.flags.writeable = False
        blanks = {name: (own, np.broadcast_to(0.0, shape)) for name, own, shape in shapes}
        frame = model_dataset(model, times, blanks, labels)
        _frames.clear()
        _frames[key] = frame["time"].values, frame
    return frame


def _on_all_modes(system: System, variable: Placed) -> Placed:
    """A variable over the monitored modes, with NaN added for the others."""
    dimensions, values = variable
    if dimensions[-1] != "mode" or len(system.monitored) == system.modes:
        return variable
    padded = np.full((*np.shape(values)[:-1], system.modes), np.nan)
    padded[..., system.monitored] = values
    return dimensions, padded
