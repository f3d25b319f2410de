"""A filter that follows a record as it arrives."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.trajectories import warn_of_negative_variances
from cmm.checks import INTEGRATOR, POSITIVE, Integrator, checked, switch
from cmm.errors import InputError, warn
from cmm.hierarchy.readout import Request, check_finite
from cmm.hierarchy.shear import pattern_of
from cmm.model.model import Model, model_text, system_of
from cmm.model.recovery import FEEDFORWARD, Feedforward
from cmm.records.record import Record
from cmm.solvers.ensembles.bin_error import warn_of_wide_bins
from cmm.solvers.inference.detector_columns import NO_DETECTOR, listed_detectors, monitored_current
from cmm.solvers.inference.record_check import LiveCheck
from cmm.solvers.trajectories.engine import Results, engine_for
from cmm.solvers.trajectories.live_filter import Follower
from cmm.solvers.trajectories.saved_state import state_of_version_0_2
from cmm.solvers.trajectories.time_grid import decimal_times


class Filter:
    """Takes a current one sample or one block at a time, in constant memory.

    Its values are those of `filter_record` at the end of the last bin, in the order of the model's
    names. Like that function, it warns if the record does not fit the model. A copy or a pickle
    is an independent filter, which goes on from the same bin.

    Args:
        model: The model, with at least one monitored mode or channel.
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
            raise InputError(NO_DETECTOR)
        if not full and not system.nullifiers:
            raise InputError("mean_only needs a model with a nullifier")
        if system.imperfect:
            warn(
                "this is the ideal filter, which ignores the model's imperfections, and its "
                "variances are the ideal ones; cmm.exact gives what it achieves with them"
            )
        warn_of_wide_bins(system, self._dt, None, self._integrator)
        self._build()

    def _build(self) -> None:
        system = system_of(self._model)
        engine = engine_for(system, "current", self._request, self._integrator)
        self._check = LiveCheck(self._dt, system)
        self._follower = Follower(engine, self._dt, self._check.add)
        self._mean = self._follower.out[0, 0, engine.machine.columns["mean"]]
        self._one_channel = engine.channels == 1

    def __getstate__(self) -> dict[str, Any]:
        """Plain data that names no class of cmm's. The machine code is made anew on loading."""
        return {
            "model": model_text(self._model),
            "dt": self._dt,
            "integrator": self._integrator,
            "mean_only": not self._request.variances,
            "feedforward": self._request.feedforward,
            "check": self._check.saved(),
            "follower": self._follower.saved(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "layout" in state:
            self._load_version_0_2(state)
            return
        self._model = Model(**json.loads(state["model"]))
        self._dt, self._integrator, full = state["dt"], state["integrator"], not state["mean_only"]
        self._request = Request(full, full, feedforward=state["feedforward"])
        self._build()
        self._check.restore(state["check"])
        self._follower.restore(state["follower"])

    def _load_version_0_2(self, state: dict[str, Any]) -> None:
        vars(self).update({x: state[x] for x in ("_model", "_dt", "_integrator", "_request")})
        self._build()
        check, saved = vars(state["_watch"]), state["saved"]
        self._check.restore(check | {"_tallies": [vars(tally) for tally in check["_tallies"]]})
        numbers = state_of_version_0_2(self._follower.engine, self._request, saved)
        self._follower.restore(saved | {"state": numbers})

    def update(self, current: ArrayLike) -> None:
        """Take in more of the record. A sample or a block that is refused changes nothing.

        Args:
            current: dY/dt, whose shot noise has the variance 1/dt. It is one sample (a number, or
                one for each detector), or a block shaped (bin) or (bin, detector). The monitored
                modes come first, and then the monitored `channels`.
        """
        if isinstance(current, float) and self._one_channel and math.isfinite(current):
            self._follower.add_sample(current)
            return
        block, engine = self._block(current), self._follower.engine
        # A long block can reach a time at which a coefficient is undefined, and is then undone.
        risky = len(block) > engine.leg and not engine.system.steady
        before = self.__getstate__() if risky else None
        try:
            self._follower.add(block)
        except InputError:
            if before:
                self.__setstate__(before)
            raise

    def _block(self, current: ArrayLike) -> np.ndarray:
        system, channels = self._follower.engine.system, self._follower.engine.channels
        if isinstance(current, xr.DataArray) and "detector" in current.dims:
            current = current.transpose(..., "detector")
            if "detector" in current.coords and current.size and current.ndim <= 2:
                names = current["detector"].values.tolist()
                block = Record(np.atleast_2d(current), self._dt, detectors=names)
                return monitored_current(system, block)[0]
        if isinstance(current, xr.DataArray) and "mode" in current.dims:
            current = current.sortby("mode").transpose(..., "mode")
        try:
            values = np.asanyarray(current)
        except ValueError:
            raise InputError(
                "current: its rows differ in length; give one value for each detector"
            ) from None
        if values.ndim < 2:
            values = values.reshape((-1, 1) if channels == 1 or not values.size else (1, -1))
        if values.ndim > 2 or (values.size and values.shape[1] != channels):
            raise InputError(
                f"current: the model monitors {listed_detectors(system)}, so give a sample of "
                f"{channels} value(s) or a block shaped (bin, {channels}), "
                f"and not {np.shape(current)}"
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
        """The log-likelihood of the record so far, as a ratio against pure shot noise."""
        return float(self._full()["log_likelihood"].sum())
