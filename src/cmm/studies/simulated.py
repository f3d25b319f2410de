"""What sweeps and projections share: ensembles beside the exact values, and metrics beside ξ."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from cmm.calculations.best import guessed
from cmm.calculations.ensembles import Simulating
from cmm.calculations.metrics import METRICS, exact_metrics, needs_ensemble, of_the_state
from cmm.calculations.model_batch import model_at
from cmm.calculations.points import Arrays, Batch, Point, SettingValue, plain_name
from cmm.checks import (
    INTEGRATOR,
    MAX_TRAJECTORIES,
    STEPS,
    Count,
    Integrator,
    OneOf,
    PlacedError,
    at,
    number,
    seed_text,
)
from cmm.errors import InputError
from cmm.execution import costs
from cmm.execution.parts import Cost, Part, Solving
from cmm.studies import warnings
from cmm.studies.axes import Real, Values, Word, values_of
from cmm.studies.grid import GridStudy

if TYPE_CHECKING:
    import xarray as xr

    MetricName = str
    Goal = str
else:
    MetricName, Goal = Literal[*METRICS], Literal["xi", *METRICS]

MAX_RESAMPLES = 100_000
_LEAST_STATES = 64  # two for each of the groups from which an average state's intervals come


def _trajectories(value: object) -> int:
    if (count := Count(0, MAX_TRAJECTORIES)(value)) == 1:
        raise InputError("must be at least 2, or 0 for exact values only")
    return count


class SimulatedStudy(GridStudy):
    """A study that has ensembles of trajectories beside its exact values."""

    trajectories: Annotated[int, BeforeValidator(_trajectories)] = 20_000
    """Trajectories at each point; 0 gives only the exact values, whose names end in _exact."""
    bootstrap: Annotated[int, BeforeValidator(Count(10, MAX_RESAMPLES))] = 1000
    """Resamples for each 95 % interval."""
    steps: Annotated[int, BeforeValidator(STEPS)] | None = None
    """Time steps; by default, enough to add less than 1e-4 to a variance."""
    integrator: Annotated[Integrator, BeforeValidator(INTEGRATOR)] = "splitting"
    """The default step, `splitting`, or the paper's Euler-Maruyama, `euler`."""
    metrics: Annotated[Word | None, Values(OneOf(*METRICS), MetricName, optional=True)] = None
    """Further results to give: any of `negativity`, `fidelity`, `purity` and `shots`."""
    goal: Annotated[Goal, BeforeValidator(OneOf("xi", *METRICS))] = "xi"
    """What `best` seeks: `xi` (for a projection, the lifetime), or a corrected metric."""
    ensembles_at: dict[str, Annotated[Real, Values(number)]] | None = None
    """For a swept setting, those of its values at which to simulate; by default, all. A fine
    exact map can then be checked by ensembles on a coarse grid."""

    @property
    def has_ensembles(self) -> bool:
        return self.trajectories > 0

    def ensemble(
        self,
        name: str,
        method: Simulating,
        seed: int,
        without: Collection[str] = (),
        **options: Any,
    ) -> Part:
        """A simulated part. `bootstrap` is not among its options: it changes no trajectory."""
        keys = {key: getattr(self, key) for key in ("trajectories", "steps", "integrator")}
        if not self.intervals:  # no trajectory depends on the final measurement
            without = [*without, "readout_eta"]
        return self._simulated(
            self.part(name, method, without, **keys, seed=seed_text(seed), **options)
        )

    @property
    def metric_names(self) -> list[str]:
        """The metrics that the result holds. The goal is one of them."""
        return [name for name in METRICS if name in (*values_of(self.metrics), self.goal)]

    def options(self) -> dict[str, Any]:
        seeks_metric = self.intervals and self.goal != "xi"
        return super().options() | ({"goal": self.goal} if seeks_metric else {})

    def exact_part(
        self, compute: Callable[[Batch], Arrays], cost: Callable[[Point], Cost], **options: Any
    ) -> Part:
        """The exact values with the metrics. No other part depends on which metrics there are."""
        names = self.metric_names
        options |= {"metrics": names} if names else {}
        return self.part("exact", Solving(compute, cost, together=not names), **options)

    def sampled_metrics(
        self, compute: Callable[[Batch], Arrays], seed: int, **options: Any
    ) -> list[Part]:
        """The part that gives the corrected metrics from ensembles, if any point needs it."""
        names = of_the_state(self.metric_names)
        if not (names and self.trajectories and self._needs_states()):
            return []
        options |= {"trajectories": self.trajectories, "bootstrap": self.bootstrap}
        method = Solving(compute, costs.sampled_metrics, together=False)
        part = self.part("sampled_metrics", method, metrics=names, seed=seed_text(seed), **options)
        return [self._simulated(part)]

    def _typical_points(self) -> Iterator[Point]:
        """The first and the last point of each degree, noise, correction and witness."""
        part = self.part("typical", Solving(dict, Cost))  # type: ignore[arg-type]
        for _, batch in part.batches(range(len(part))):
            yield from map(guessed, batch.take(sorted({0, len(batch) - 1})).points())

    def _needs_states(self) -> bool:
        """Whether only an ensemble can give the corrected state of some points."""
        return any(needs_ensemble(point.run(model_at, point)) for point in self._typical_points())

    def check(self) -> None:
        """Refuse metrics that the model cannot have, and a goal that is not known exactly."""
        super().check()
        if not (names := self.metric_names):
            return
        seeks_state = self.intervals and self.goal in of_the_state(names)
        if seeks_state and self._needs_states():
            raise PlacedError(
                ("goal",),
                f"`best` needs the exact corrected {self.goal}, and that is known only for a "
                "cubic with a Gaussian input and no noise in its frequency or phase; sweep "
                "the setting instead",
            )
        if of_the_state(names) and 0 < self.trajectories < _LEAST_STATES and self._needs_states():
            raise PlacedError(
                ("trajectories",),
                f"must be at least {_LEAST_STATES} for an ensemble of states, or else 0",
            )
        for point in self._typical_points():
            batch = replace(Batch.of(point), options={**point.options, "metrics": names})
            with at("metrics"):
                point.run(exact_metrics, batch, np.zeros((1, 1)))

    def _simulated(self, part: Part) -> Part:
        """The part on the grid of `ensembles_at`."""
        fewer = {key: axis for key, axis in self._simulated_axes().items() if key in part.axes}
        return replace(part, settings={**part.settings, **fewer})

    def _simulated_axes(self) -> dict[str, tuple[SettingValue, ...]]:
        """The axes under `ensembles_at`, with only the values that it lists."""
        swept = {plain_name(k): (k, x) for k, x in self.given().items() if isinstance(x, tuple)}
        axes = {}
        for name, wanted in (self.ensembles_at or {}).items():
            with at("ensembles_at", name):
                if name not in swept:
                    raise InputError(f"is not swept; the axes are {', '.join(swept) or 'none'}")
                key, axis = swept[name]
                if absent := [x for x in values_of(wanted) if x not in axis]:
                    raise InputError(f"{absent[0]:.10g} is not among the values that are swept")
            axes[key] = tuple(x for x in axis if x in values_of(wanted))
        return axes

    @model_validator(mode="after")
    def _simulates_on_its_grid(self) -> Self:
        self._simulated_axes()
        return self

    def attributes(self) -> dict[str, str | float]:
        counts = {"trajectories": self.trajectories, "bootstrap": self.bootstrap}
        named = {"metrics": " ".join(self.metric_names), "goal": self.goal}
        return super().attributes() | counts | (named if self.metric_names else {})

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        yield from warnings.disagreements(data)
        yield from warnings.absent_corrections(data)
        yield from warnings.unknown_metrics(data, self.metric_names)
        yield from super().warnings(data)

    @property
    def figures(self) -> tuple[str, ...]:
        return (*super().figures, *self.metric_names)

    @property
    def tables(self) -> tuple[str, ...]:
        return ("metrics",) if self.metric_names else ()
