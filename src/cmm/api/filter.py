"""A filter that follows a record as it arrives."""

import math
import warnings
from copy import deepcopy
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.trajectories import warn_of_negative_variances
from cmm.checks import INTEGRATOR, POSITIVE, Integrator, checked, switch
from cmm.errors import InputError
from cmm.hierarchy.readout import Request, check_finite
from cmm.hierarchy.shear import pattern_of
from cmm.model.model import Model, system_of
from cmm.model.recovery import FEEDFORWARD, Feedforward
from cmm.records.record import Record
from cmm.solvers.ensembles.bin_error import warn_of_wide_bins
from cmm.solvers.inference.record_check import Watch
from cmm.solvers.trajectories.engine import Results, engine_for
from cmm.solvers.trajectories.live_filter import Follower
from cmm.solvers.trajectories.time_grid import decimal_times


class Filter:
    """Takes a current one sample or one block at a time, in constant memory.

    Its values are those of `filter_record` at the end of the last bin, in the order of the model's
    names. Like that function, it warns if the record does not fit the model. A copy or a pickle
    is an independent filter, which goes on from the same bin.

    Args:
        model: The model, with at least one monitored mode.
        dt: The width of a bin, in the unit of 1/kappa.
        mean_only: Carry only what the feedforward needs. That is faster, and gives only
            `nullifier_mean` and `shear`.
        integrator: "splitting", or "euler" for the paper's first-order step.
        feedforward: "displacement", or "shear" for the best shear and then the displacement.
            The nullifiers' means and variances are then those after the shear.

    Example:
        >>> mode = cmm.Mode(kappa=1)
        >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
        >>> live = cmm.Filter(model, dt=1e-3)
        >>> live.update(12.5)
        >>> live.update([-40.1, 3.3, 27.0])
        >>> live.time, live.nullifier_mean.round(2)
        (0.004, array([0.5]))
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        mean_only: bool = False,
        integrator: Integrator = "splitting",
        feedforward: Feedforward = "displacement",
    ) -> None:
        system = system_of(model)
        self._model, self._dt = model, checked("dt", dt, POSITIVE)
        self._integrator = checked("integrator", integrator, INTEGRATOR)
        full = not checked("mean_only", mean_only, switch)
        self._request = Request(
            full, full, feedforward=checked("feedforward", feedforward, FEEDFORWARD)
        )
        if not system.monitored:
            raise InputError("the model monitors no mode; give a mode an eta above 0")
        if not full and not system.nullifiers:
            raise InputError("mean_only needs a model with a nullifier")
        if system.imperfect:
            warnings.warn(
                "this is the ideal filter, which ignores the model's imperfections, and its "
                "variances are the ideal ones; cmm.exact gives what it achieves with them",
                RuntimeWarning,
                stacklevel=2,
            )
        warn_of_wide_bins(system, self._dt, None, self._integrator)
        self._watch = Watch(self._dt, system.monitored)
        self._build()

    def _build(self) -> None:
        engine = engine_for(system_of(self._model), "current", self._request, self._integrator)
        self._follower = Follower(engine, self._dt, self._watch.add)
        self._mean = self._follower.out[0, 0, engine.machine.columns["mean"]]
        self._one_channel = engine.channels == 1

    def __getstate__(self) -> dict[str, Any]:
        """Machine code and addresses cannot be copied, so they are left out and made anew."""
        state = {name: getattr(self, name) for name in ("_model", "_dt", "_integrator", "_request")}
        return state | {
            "_watch": deepcopy(self._watch),
            "layout": self._follower.engine.machine.step.digest,
            "saved": self._follower.saved(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name[0] == "_"})
        self._build()
        if state["layout"] != self._follower.engine.machine.step.digest:
            raise InputError(
                "this Filter was saved by a version of cmm that holds its state differently; "
                "load it with that version, or filter the record again"
            )
        self._follower.restore(state["saved"])

    def update(self, current: ArrayLike) -> None:
        """Take in more of the record. A sample or a block that is refused changes nothing.

        Args:
            current: dY/dt, whose shot noise has the variance 1/dt. It is one sample (a number, or
                one for each monitored mode), or a block shaped (bin) or (bin, mode).
        """
        if isinstance(current, float) and self._one_channel and math.isfinite(current):
            self._follower.add_sample(current)
        else:
            self._follower.add(self._block(current))

    def _block(self, current: ArrayLike) -> np.ndarray:
        channels = self._follower.engine.channels
        if isinstance(current, xr.DataArray) and "mode" in current.dims:
            current = current.sortby("mode").transpose(..., "mode")
        try:
            values = np.asanyarray(current)
        except ValueError:
            raise InputError(
                "current: its rows differ in length; give one value for each mode"
            ) from None
        if values.ndim < 2:
            values = values.reshape((-1, 1) if channels == 1 or not values.size else (1, -1))
        if values.ndim > 2 or (values.size and values.shape[1] != channels):
            raise InputError(
                f"current: the model monitors {channels} mode(s), so give a sample of that many "
                f"values or a block shaped (bin, {channels}), and not {np.shape(current)}"
            )
        if type(values) is np.ndarray and values.dtype == float and np.isfinite(values).all():
            return values
        return Record(values, self._dt).current[0] if values.size else np.empty((0, channels))

    def _full(self) -> Results:
        if not self._request.variances:
            raise InputError(
                "this filter carries only what the feedforward needs; make one without mean_only"
            )
        results = self._follower.results()
        warn_of_negative_variances(results, self._integrator)
        return results

    @property
    def time(self) -> float:
        """The time at the end of the last bin."""
        return decimal_times(self._follower.bins * self._dt, self._dt).item()

    @property
    def nullifier_mean(self) -> np.ndarray:
        """μ now, for each nullifier. exp(−iμQ) recentres the state, shifting P by −μ."""
        self._follower.read()
        if not math.isfinite(sum(self._mean.tolist())):
            check_finite(self._mean)
        return self._mean.copy()

    @property
    def shear(self) -> np.ndarray:
        """b now, as (mode, mode). exp(−i QᵀbQ/2) takes P to P − bQ, and comes before the shift."""
        if self._request.feedforward != "shear":
            raise InputError('this filter has no shear; make one with feedforward="shear"')
        engine = self._follower.engine
        self._follower.read()
        entries = self._follower.out[0, 0, engine.machine.columns["shear"]]
        check_finite(entries)
        return pattern_of(engine.structure).matrix(entries)

    @property
    def nullifier_variance(self) -> np.ndarray:
        """Each nullifier's conditional variance."""
        return self._full()["variance"].flatten()

    @property
    def nullifier_covariance(self) -> np.ndarray:
        """The nullifiers' conditional covariance matrix."""
        structure, covariance = self._follower.engine.structure, self._full()["covariance"][0, 0]
        sheared = self._request.feedforward == "shear"
        return (pattern_of(structure) if sheared else structure).square(covariance)

    @property
    def expectation(self) -> np.ndarray:
        """Each observable's conditional expectation."""
        return self._full()["expectation"].flatten()

    @property
    def log_likelihood(self) -> float:
        """Of the record so far, as a ratio against pure shot noise."""
        return float(self._full()["log_likelihood"].sum())
