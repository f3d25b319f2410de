"""A measured current on evenly spaced bins, validated once."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmm.checks import POSITIVE, checked
from cmm.detector.demodulation import Demodulation
from cmm.detector.noise import Noise
from cmm.detector.spectrum import Sampling
from cmm.errors import InputError
from cmm.records.names import TIME_UNITS, conversion
from cmm.records.reading.array_axes import arranged

if TYPE_CHECKING:
    import xarray as xr

_ROLES = {"trajectory": "shot", "bin": "bin", "time": "bin", "mode": "mode", "detector": "mode"}
SHAPES = "(bin), (bin, mode) or (trajectory, bin, mode)"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Record:
    """The homodyne current ΔY/Δt over bins of width `dt`; shot noise has variance 1/dt.

    Each argument becomes an attribute. `current` is then a read-only float64 copy, which is
    always (trajectory, bin, mode). For a file, or for volts, use `read_record`.

    Args:
        current: The calibrated current of the monitored modes, in units of 1/√time. Its shape is
            (bin), (bin, mode) or (trajectory, bin, mode); a DataArray is read by its labels.
        dt: The width of a bin, in the model's unit of time.
        modes: The columns' mode numbers, from 1, where they are known.
        time_unit: The name of the unit of `dt`, such as "µs". It converts nothing.
        source: The files that it came from, for messages.
        provenance: How they were read, such as the gain and the offset.
        detectors: The names of the columns' detectors, such as "mode 1" and "coupler", for a model
            with monitored channels. Without them, the columns are in the model's order.
        noise: What `read_record` learnt of each column from a vacuum trace, for cmm's own use.
        demodulation: How `read_record` took each column from I/Q data, for cmm's own use too.

    Example:
        >>> record = cmm.Record([0.3, -1.2, 0.7], dt=0.5)
        >>> record.current.shape, record.dt
        ((1, 3, 1), 0.5)
    """

    current: NDArray[np.float64]
    dt: float
    modes: tuple[int, ...] | None
    time_unit: str | None
    source: str | None
    provenance: Mapping[str, str | float]
    # Records that were pickled before these fields existed take these defaults.
    detectors: tuple[str, ...] | None = None
    noise: tuple[Noise, ...] = ()
    demodulation: tuple[Demodulation, ...] = ()

    def __init__(
        self,
        current: ArrayLike,
        dt: float,
        *,
        modes: Sequence[int] | None = None,
        time_unit: str | None = None,
        source: str | None = None,
        provenance: Mapping[str, str | float] | None = None,
        detectors: Sequence[str] | None = None,
        noise: Sequence[Noise] = (),
        demodulation: Sequence[Demodulation] = (),
    ) -> None:
        # xarray is slow to import. If nobody has imported it, the current cannot be a DataArray.
        xarray = sys.modules.get("xarray")
        try:
            if xarray and isinstance(current, xarray.DataArray):
                current = _monitored(current)
                if modes is None and "mode" in current.coords:
                    modes = np.atleast_1d(current["mode"]).tolist()
                if detectors is None and "detector" in current.coords:
                    labels = np.atleast_1d(current["detector"])
                    detectors = labels.tolist() if labels.dtype.kind in "UO" else None
                current = _in_order(current)
            samples = _checked_current(current)
            fields = {
                "current": samples,
                "dt": checked("dt", dt, POSITIVE),
                "modes": _checked_modes(modes, samples.shape[2]),
                "detectors": _checked_detectors(detectors, samples.shape[2]),
                "time_unit": time_unit,
                "source": source,
                "provenance": dict(provenance or {}),
                "noise": tuple(noise),
                "demodulation": tuple(demodulation),
            }
        except InputError as error:
            raise InputError(f"{source}: {error}" if source else str(error)) from None
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        trajectories, bins, modes = self.current.shape
        step = f"{self.dt:g} {self.time_unit or ''}".strip()
        return f"<Record (trajectory: {trajectories}, bin: {bins}, mode: {modes}), dt = {step}>"


def sampling_of(step: float, unit: str | None, span: int, average: int = 1) -> Sampling:
    """How a record is sampled, given its step and the samples in a shot and in a bin."""
    seconds = conversion(unit, "s") if unit in TIME_UNITS else None
    return Sampling(step, unit, span, average, seconds)


def _monitored(current: "xr.DataArray") -> "xr.DataArray":
    """The current without its unmonitored modes, which a simulation may list as NaN."""
    if "mode" in current.dims and "mode" in current.coords and not current.isnull().all():
        return current.dropna("mode", how="all")
    return current


def _in_order(current: "xr.DataArray") -> np.ndarray:
    """An array's values as (trajectory, bin, mode), if any of its dimensions is named so."""
    roles = tuple(_ROLES.get(str(name), "") for name in current.dims)
    if not any(roles):
        return current.values
    if "bin" not in roles or not all(roles) or len(set(roles)) < len(roles):
        raise InputError(f"current: has the dimensions {current.dims}; name them {SHAPES}")
    return arranged(current.values, roles)


def _checked_current(current: ArrayLike) -> NDArray[np.float64]:
    """A finite, read-only array (trajectory, bin, mode) of a current, or else a refusal."""
    parts = current if isinstance(current, list | tuple) else [current]
    if any(np.ma.is_masked(part) for part in parts):
        raise InputError("current: has masked samples; pass a stretch with no gaps")
    try:
        given = np.asarray(current)
    except (ValueError, TypeError):
        raise InputError(f"current: rows differ in length; give an array {SHAPES}") from None
    if given.dtype.kind == "c":
        raise InputError("current: is complex; pass the measured quadrature, such as current.real")
    if given.dtype.kind not in "fiu":
        raise InputError(f"current: must hold real numbers, not {given.dtype.name} values")
    if not 1 <= given.ndim <= 3:
        raise InputError(f"current: has {given.ndim} dimensions; give an array {SHAPES}")
    if given.size == 0:
        raise InputError(f"current: is empty, with shape {given.shape}; give at least one bin")
    with np.errstate(over="ignore", invalid="ignore"):
        # An array that is read-only and shares its memory with no other needs no copy.
        frozen = given.base is None and not given.flags.writeable
        samples = np.array(given, np.float64, order="C", copy=None if frozen else True)
    finite = np.isfinite(samples)
    if not finite.all():
        index = np.unravel_index(np.argmin(finite), samples.shape)
        raise InputError(
            f"current[{', '.join(map(str, index))}] is {samples[index]}; every sample must be "
            "finite, so end the record before it or leave that shot out"
        )
    samples.flags.writeable = False
    return samples if samples.ndim == 3 else samples.reshape(1, len(samples), -1)


def _checked_modes(modes: Sequence[int] | None, count: int) -> tuple[int, ...] | None:
    if modes is None:
        return None
    numbers = list(modes) if np.iterable(modes) else [None]
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in numbers)
    if not whole or len(numbers) != count or len(set(numbers)) != count or min(modes) < 1:
        raise InputError(
            f"modes: must be {count} different whole numbers from 1 up, one for each mode of "
            f"the current, not {modes!r}"
        )
    return tuple(int(n) for n in modes)


def _checked_detectors(detectors: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if detectors is None:
        return None
    names = [detectors] if isinstance(detectors, str) or not np.iterable(detectors) else detectors
    if (
        not all(isinstance(name, str) for name in names)
        or not len(set(names)) == len(names) == count
    ):
        raise InputError(
            f"detectors: must be {count} different names, one for each column of the current, "
            f"not {detectors!r}"
        )
    return tuple(map(str, names))
