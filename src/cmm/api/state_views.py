"""What `conditional_state` and `average_state` share: the views of a state, and their dataset."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod

import numpy as np
import xarray as xr

from cmm.api.state_arguments import angles_in_radians, finite_values, target_of
from cmm.api.variables import VARIABLES, model_dataset
from cmm.checks import Count, at, check_memory, checked, optional
from cmm.errors import InputError, warn
from cmm.model.model import Model, system_of
from cmm.solvers.states import averages
from cmm.solvers.states.lines import Levels, Unresolved
from cmm.solvers.states.marginals import Marginals, converged_marginals
from cmm.solvers.states.merit import FIGURES
from cmm.solvers.states.number_basis import MAX_STATE_PHOTONS, matrix_elements
from cmm.solvers.states.refinement import Demand, Resolved
from cmm.solvers.states.wigner import axis_over, wigner_at, wigner_extents

MAX_SHOWN = 64  # states; the Wigner functions of more are given only if `q` or `p` is
_MOST_Q, _MOST_P, _MOST_X = 300, 600, 1 << 15  # points of a default axis
_MOST_NUMBERS = 1 << 22  # default axes are thinned, to keep all states within this many numbers
_TOO_THIN = (
    "Each value is right, but the default points are too far apart to show all of a state, which "
    "is thin for its length. Give `q` and `p` to look at a part of it."
)


@dataclass(frozen=True)
class StateBatch:
    """Some resolved states, and their place in the result."""

    suffix: str  # of their variables' names
    place: tuple[np.ndarray | int, ...]  # along the leading dimensions
    levels: Levels | None
    found: Resolved


class StateViews:
    """Checks the keywords, and then collects each state's figures and views in a dataset."""

    def __init__(self, model: Model, mode: object, target: object, photons: object, **axes: object):
        self.model, self.system = model, system_of(model)
        averages.check_covered(self.system)
        self.mode = checked("mode", mode, Count(1, self.system.modes)) - 1
        self.tolerance = averages.tolerance_of(self.system)
        self._photons = checked("photons", photons, optional(Count(0, MAX_STATE_PHOTONS)))
        self._axes = {
            name: checked(name, values, angles_in_radians if name == "angles" else finite_values)
            for name, values in axes.items()
            if values is not None
        }
        if "x" in self._axes and "angles" not in self._axes:
            raise InputError("x: is where to give the marginals, so it needs `angles` too")
        with at("target"):
            self._target = None if target is None else target_of(target, self.mode)
        self._values: dict[str, np.ndarray] = {}
        self._comments: dict[str, str] = {}
        self._failures: dict[str, None] = {}

    def demand_at(self, time: float) -> Demand:
        """The figures to find at one time. Without a pure target, the fidelity is not one."""
        target = self._target
        if target is None:
            target, comment = averages.default_target(self.model, time, self.mode)
            if comment:
                self._comments["fidelity"] = comment
        return Demand([x for x in FIGURES if target or x != "fidelity"], self.tolerance, target)

    def collect(self, shape: tuple[int, ...], batches: Iterable[list[StateBatch]]) -> None:
        """Take in the states, whose leading dimensions have this shape.

        The first batch chooses the axes that the user has left open.
        """
        self._shape = shape
        given = bool(self._axes.keys() & {"q", "p"})
        self._shown = given or prod(shape) <= MAX_SHOWN
        self._chosen = self._shown and not given
        for number, parts in enumerate(batches):
            marginals = [self._marginals(part) for part in parts]
            if number == 0:
                self._choose_axes(parts, [x for own in marginals for x in own if x])
            for part, own in zip(parts, marginals, strict=True):
                self._add(part, own)

    def put(self, name: str, place: tuple[np.ndarray | int, ...], values: object) -> None:
        self._array(name)[place] = values

    def _array(self, name: str) -> np.ndarray:
        if name not in self._values:
            shape = self._shape + tuple(len(self._coordinates[x]) for x in _own_dimensions(name))
            check_memory(2 * prod(shape), "ask for fewer shots, times or points")
            self._values[name] = np.full(shape, np.nan)
        return self._values[name]

    @property
    def _coordinates(self) -> dict[str, np.ndarray]:
        axes = {name.removesuffix("s"): values for name, values in self._axes.items()}
        return axes | dict.fromkeys(
            ("photons", "other_photons"), np.arange((self._photons or 0) + 1)
        )

    @contextmanager
    def _unless_unresolved(self, name: str) -> Iterator[None]:
        """Leave a variable NaN, with the reason, if it is past the limits."""
        try:
            yield
        except Unresolved as limit:
            self._fail(name, str(limit))

    def _fail(self, name: str, reason: str) -> None:
        self._comments[name] = comment = f"A state could not be resolved, as {reason}."
        self._failures[comment] = None

    def _marginals(self, part: StateBatch) -> list[Marginals | None]:
        found, angles = part.found, self._axes.get("angles", ())
        marginals: list[Marginals | None] = [None] * len(angles)
        if not (part.levels and found.grid):
            return marginals
        efficiency = averages.lab_of(self.system).readout_eta[self.mode].item()
        for i, angle in enumerate(angles):
            with self._unless_unresolved("marginal" + part.suffix):
                marginals[i] = converged_marginals(
                    part.levels, found.shots, found.grid.level, angle, efficiency, self.tolerance
                )
        return marginals

    def _choose_axes(self, parts: list[StateBatch], marginals: list[Marginals]) -> None:
        shots = sum(len(part.found.shots) for part in parts)
        wider = 0.25 if shots < prod(self._shape) else 0.0  # room for the shots still to come
        if "angles" in self._axes and "x" not in self._axes:
            most = int(np.clip(_MOST_NUMBERS / prod(self._shape), 400, _MOST_X))
            self._axes["x"] = axis_over([x.extent() for x in marginals], most, wider)
        if self._shown and not self._axes.keys() >= {"q", "p"}:
            extents = [
                wigner_extents(part.levels(grid.level, part.found.shots), grid)
                for part in parts
                if part.levels and (grid := part.found.grid) and _is_whole(part.found).all()
            ]
            share = min(1.0, _MOST_NUMBERS / prod(self._shape) / (_MOST_Q * _MOST_P)) ** 0.5
            for i, (name, most) in enumerate({"q": _MOST_Q, "p": _MOST_P}.items()):
                chosen = axis_over([x[i] for x in extents], max(100, int(most * share)), wider)
                self._axes.setdefault(name, chosen)

    def _add(self, part: StateBatch, marginals: list[Marginals | None]) -> None:
        found, place = part.found, part.place
        views = ["wigner"] if self._shown else []
        views += [] if self._photons is None else ["rho_real", "rho_imag"]
        for name in FIGURES:
            self.put(name + part.suffix, place, found.figures.get(name, np.nan))
        errors = self._array("state_error")
        errors[place] = np.fmax(errors[place], found.error)
        for name in [*views, "marginal"] if marginals else views:
            self._array(name + part.suffix)
        whole = _is_whole(found)
        if found.reason:
            missing = [name for name, values in found.figures.items() if np.isnan(values).any()]
            for name in missing + ([] if whole.all() else views):
                self._fail(name + part.suffix, found.reason)
        for i, marginal in enumerate(marginals):
            if marginal:
                self.put("marginal" + part.suffix, (*place, i), marginal.at(self._axes["x"]))
        if not (views and whole.any() and part.levels and found.grid):
            return
        states = part.levels(found.grid.level, found.shots[whole])
        place = place[0][whole], *place[1:]  # type: ignore[index]
        if self._shown:
            wigner = wigner_at(states, found.grid, self._axes["q"], self._axes["p"])
            self.put("wigner" + part.suffix, place, wigner)
        if self._photons is not None:
            with self._unless_unresolved("rho_real" + part.suffix):
                matrices = matrix_elements(states, found.grid, self._photons)
                self.put("rho_real" + part.suffix, place, matrices.real)
                self.put("rho_imag" + part.suffix, place, matrices.imag)

    def dataset(self, times: np.ndarray, **attributes: str | float) -> xr.Dataset:
        """All that was collected, with a warning for each kind of state that was not resolved."""
        leading = ("trajectory", "time")[-len(self._shape) :]
        variables = {name: (leading + _own_dimensions(name), x) for name, x in self._values.items()}
        coordinates = self._coordinates | {"trajectory": np.arange(self._shape[0])}
        data = model_dataset(self.model, times, variables, coordinates, **attributes)
        data.attrs["state_of_mode"] = self.mode + 1
        if not self._shown:
            data.attrs["wigner_absent"] = (
                f"there are over {MAX_SHOWN} states; give `q` and `p` for their Wigner functions"
            )
        for name in variables:
            if comment := self._comments.get(name) or self._comments.get(_stem(name)):
                data[name].attrs["comment"] = comment
        for name in (x for x in variables if self._chosen and x.startswith("wigner")):
            if misses_a_part(data[name]):
                data[name].attrs.setdefault("comment", _TOO_THIN)
        for failure in self._failures:
            warn(f"{failure} What depends on that is NaN.")
        return data


def misses_a_part(wigner: xr.DataArray) -> bool:
    """Whether some state reaches past these points of q and p, or slips between them.

    A thin state can slip through and still add up to 1, but with false fringes in its sums over q
    or p. Those sums then change if every other point is left out.
    """
    missed = abs(wigner.integrate(["q", "p"]) - 1) > 0.01
    for name, other in ("qp", "pq"):
        fine, coarse = (wigner.isel({name: slice(0, None, k)}).integrate(name) for k in (1, 2))
        missed |= abs(fine - coarse).integrate(other) > 0.1
    return bool(missed.any())


def _is_whole(found: Resolved) -> np.ndarray:
    """Whether each shot's grid holds its whole Wigner function, as the negativity needs it to."""
    return ~np.isnan(found.figures["negativity"])


def _stem(name: str) -> str:
    return name.partition("_unc")[0].partition("_corr")[0]


def _own_dimensions(name: str) -> tuple[str, ...]:
    return VARIABLES[_stem(name)].dimensions
