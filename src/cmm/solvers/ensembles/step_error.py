"""Estimate the time step's error, and choose a number of steps that keeps it small.

A small trial ensemble, the *pilot*, runs the same noise with whole steps and with half steps. The
integrator's error falls as a known power of the step, so the difference between the two runs gives
the error of the whole steps.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial
from itertools import product
from math import lcm

import numpy as np

from cmm.errors import InputError, NumericalError
from cmm.hierarchy.stepping.programs import Drive
from cmm.model.recovery import PAPER, Recovery
from cmm.model.system import System
from cmm.runtime.progress import doing
from cmm.solvers.ensembles.half_steps import HalfSteps, Noise
from cmm.solvers.ensembles.pilot_noise import pilot_innovations
from cmm.solvers.ensembles.sampled_statistics import request_for, with_choices
from cmm.solvers.random_streams import PILOT_STREAM, random_stream
from cmm.solvers.timescales import MAX_CHOSEN_STEPS, collapse_rates, decay_times, resolving_steps
from cmm.solvers.trajectories.engine import Engine, Results, engine_for
from cmm.solvers.trajectories.time_grid import Grid

TOLERANCE = 1e-4
# The estimate has a sampling error of its own, so aim below the tolerance.
_AIM, _ACCEPT = 0.5 * TOLERANCE, 0.7 * TOLERANCE
_ORDER = {"splitting": 2, "euler": 1}  # of the error in an ensemble's mean

PILOT, _LEAST_PILOT = 1024, 128  # trajectories
_RECORD_NUMBERS = 1 << 23  # the most of the pilot's currents in memory at once
# A collapse time is how long the record takes to find Q. The collapse counts as sudden if a run, or
# one step, lasts this many of them. The pilot then needs `sharing_records`.
_SUDDEN_IN_A_RUN, _SUDDEN_IN_A_STEP = 1000, 0.25
_REMEMBERED = 4  # decay times for which the source of a record with photons remembers the first Q
# The error is taken to follow its power law from this many steps on, once it is below this size.
_LEAST_STAND_IN, _ASYMPTOTIC = 40, 1e-2


@dataclass(frozen=True)
class _Pilot:
    """The trial ensemble.

    Its whole and half steps share either their innovations or their records. Both ways yield the
    batches of results for whole steps first, and then those for half steps.
    """

    system: System
    integrator: str
    recovery: Recovery
    size: int = PILOT

    def engine(self, drive: Drive) -> Engine:
        request = request_for(self.recovery, observables=not self.system.nullifiers)
        return engine_for(self.system, drive, request, self.integrator)

    def sharing_innovations(self, grid: Grid) -> Iterator[list[Results]]:
        """Each whole step takes the summed noise of its two half steps.

        The half steps run a second time with their noise swapped in pairs. Averaging the two runs
        cancels most of the scatter in the comparison.
        """
        engine, state = self.engine("innovations"), self.system.input
        generator = random_stream(0, PILOT_STREAM, 1)
        origins = state.positions(generator, self.size) if state.photons else None

        def noise(bins: int, kind: str) -> Noise:
            return pilot_innovations(self.size, bins, engine.channels, kind)

        yield [engine.run(grid, self.size, noise(grid.steps, "whole"), origins=origins)]
        cut = HalfSteps.of(self.system, grid)
        halved = cut.grid()
        yield [
            engine.run(halved, self.size, cut.noise(noise(halved.steps, kind)), origins=origins)
            for kind in ("halves", "swapped")
        ]

    def sharing_records(self, grid: Grid) -> Iterator[list[Results]]:
        """The whole steps filter the records of the half steps, whose noise is swapped as above.

        This is for runs that would drift apart if they shared only their innovations. That happens
        if the record finds Q within one step, since the first half step's noise then fixes Q by
        itself. It also happens with photons: the source of their record starts out knowing Q, and
        the time at which it forgets depends on the step.
        """
        recorder, follower = self.engine("recorded"), self.engine("current")
        cut = HalfSteps.of(self.system, grid)
        halved, shares, channels = cut.grid(), cut.shares(), recorder.channels
        count = min(self.size // 2, max(8, _RECORD_NUMBERS // (halved.steps * channels)))
        runs: list[list[Results]] = [[], []]
        for batch, order in product(range(self.size // 2 // count), (1, -1)):
            generator = random_stream(0, PILOT_STREAM, 2 + batch)
            origins = self.system.input.positions(generator, count)
            pairs = generator.standard_normal((count, halved.steps // 2, 2, channels))
            halves = np.asarray(cut.noise(pairs[:, :, ::order].reshape(count, -1, channels)))
            # The recorder overwrites the noise with the current.
            results = recorder.run(halved, count, halves, origins=origins)
            current = halves[:, ::2] * shares[:, :1] + halves[:, 1::2] * shares[:, 1:]
            found = follower.run(grid, count, current, innovations=False), results
            for run, own in zip(runs, found, strict=True):
                run.append({name: own[name] for name in recorder.machine.columns if name in own})
        return iter(runs)

    def source_forgets(self, grid: Grid) -> bool:
        """Whether a source for photons can lose Q, by a long decay or by mixing of modes."""
        system = self.system
        mixing = any(len(m) == 2 and m[1] >= system.modes for m, _ in system.hamiltonian)
        mixing |= any(len(channel.modes) > 1 for channel in system.channels)
        if not (system.input.photons and system.monitored):
            return False
        return mixing or decay_times(system, grid.times[-1]) > _REMEMBERED

    def measures(self, batches: Sequence[Results]) -> np.ndarray:
        """The two variances (2, time, nullifier), or else the observables' mean and its spread."""

        @cache
        def joined(name: str) -> np.ndarray:
            """As (time, ..., trajectory): numpy sums fastest along the last axis."""
            return np.concatenate(
                [np.moveaxis(results[name], 0, -1) for results in batches], -1
            ).copy()

        if not self.system.nullifiers:
            values = joined("expectation")
            return np.array([values.mean(axis=-1), values.std(axis=-1)])
        diagonal = self.system.structure.diagonal
        suffix = "" if self.recovery == PAPER else "_unc"
        corrected, ignored = (joined(f"covariance{s}").mean(axis=-1) for s in ("", suffix))
        spread = joined(f"mean{suffix}").var(axis=-1)
        return np.array([corrected[:, diagonal], ignored[:, diagonal] + spread])

    def errors(self, grid: Grid, sudden: bool) -> np.ndarray:
        """What `step_errors` returns, for a grid that has been through `with_choices`.

        `sudden` says that the record finds Q within one step.
        """
        # Under Euler's rule the record's own law has a step error, which a shared record hides.
        shared = (sudden or self.source_forgets(grid)) and self.integrator == "splitting"
        with doing("finding the time step's error"):
            runs = (self.sharing_records if shared else self.sharing_innovations)(grid)
            whole, fine = map(self.measures, runs)
        error = (whole - fine) / (1 - 0.5 ** _ORDER[self.integrator])
        # An observable may pass through zero, so it is measured against its largest size.
        scale = np.abs(fine) if self.system.nullifiers else np.hypot(*fine).max(axis=0) + 1e-9
        errors = np.divide(error, scale, out=np.zeros_like(error), where=scale > 0)
        if shared and self.system.nullifiers:
            # Shared records estimate variance_unc poorly. No detector changes it, and with none
            # there is no noise, so one trajectory with the detectors off gives its error exactly.
            unseen = tuple(replace(channel, eta=0.0) for channel in self.system.channels)
            blind = replace(self.system, channels=unseen)
            errors[1] = replace(self, system=blind, size=1).errors(grid, sudden=False)[1]
        return errors


def step_errors(
    system: System, grid: Grid, integrator: str, recovery: Recovery = PAPER, size: int = PILOT
) -> np.ndarray:
    """What the step adds, relatively, to variance_corr and variance_unc: (2, time, nullifier).

    For a model with no nullifier it is what the step adds to the observables' mean and spread.
    """
    sudden = max(collapse_rates(system, grid.times[-1])) * grid.widths.max() > _SUDDEN_IN_A_STEP
    pilot = _Pilot(system, integrator, recovery, size)
    return pilot.errors(with_choices(system, grid, recovery), sudden)


def uniform_step_errors(
    system: System, grid: Grid, integrator: str, recovery: Recovery, trajectories: int
) -> np.ndarray:
    """`step_errors` for equal steps, at a small part of the cost of that many trajectories.

    The pilot first tries far fewer steps than the grid has, and scales their error down by the
    integrator's power law. That result is used only if it is below TOLERANCE.
    """
    # A jump within a step breaks the power law, so a smaller pilot then takes all the steps.
    jumps = HalfSteps.of(system, grid).jumps
    size = min(PILOT, max(_LEAST_PILOT, trajectories // (512 if jumps else 32)))
    errors_on = partial(step_errors, system, integrator=integrator, recovery=recovery, size=size)
    duration, steps = float(grid.times[-1]), grid.steps
    with suppress(InputError):  # the model is too fast for any shorter run to stand in
        steps = _LEAST_STAND_IN * -(-resolving_steps(system, duration) // 10)
    while 2 * steps <= grid.steps and not jumps:
        coarse = Grid.uniform(duration, steps, save=11)
        with suppress(NumericalError):
            errors = errors_on(coarse)
            worst, scale = np.abs(errors).max(), (steps / grid.steps) ** _ORDER[integrator]
            if worst < _ASYMPTOTIC and scale * worst < TOLERANCE:
                return np.apply_along_axis(
                    partial(np.interp, grid.times, coarse.times), 1, scale * errors
                )
        steps *= 4
    return errors_on(grid)


def choose_steps(
    system: System,
    grid_of: Callable[[int], Grid],
    integrator: str,
    recovery: Recovery = PAPER,
    unit: int = 10,
) -> tuple[int, np.ndarray]:
    """A multiple of `unit` steps that keeps every error below TOLERANCE; and those errors."""
    duration, pilot = float(grid_of(1).times[-1]), _Pilot(system, integrator, recovery)
    wanted: float = resolving_steps(system, duration)
    collapses = max(collapse_rates(system, duration)) * duration
    # Steps that resolve a steady decay resolve its collapse too, but not that of a short burst.
    resolved = 10 * wanted if system.channel_rates.constant else 0
    sudden = collapses > _SUDDEN_IN_A_RUN + resolved
    if sudden and integrator == "euler":
        raise InputError(
            f"the record finds Q in 1/{collapses:.2g} of the duration, and Euler's steps must be "
            "far shorter than that; use the default integrator, or set `steps` yourself"
        )
    fitting = _fitting_the_pulses(system, duration, unit)
    while (steps := unit * int(np.ceil(wanted / unit))) <= MAX_CHOSEN_STEPS:
        errors = pilot.errors(with_choices(system, grid_of(steps), recovery), sudden)
        worst = np.abs(errors).max()
        if worst <= _ACCEPT:
            return steps, errors
        wanted = steps * min(16, (worst / _AIM) ** (1 / _ORDER[integrator]))
        if fitting <= steps * worst / _AIM:  # what a jump within a step would need
            unit = fitting
    raise NumericalError(
        f"{MAX_CHOSEN_STEPS:,} steps do not bring the step's error below {TOLERANCE:g}; "
        "set `steps` yourself, and read `step_error`"
    )


def _fitting_the_pulses(system: System, duration: float, unit: int) -> int:
    """The least multiple of `unit` steps that have the rates' jumps on their ends."""
    jumps = (
        x / duration for pulse in system.channel_rates.pulses for x in pulse if 0 < x < duration
    )
    fractions = (Fraction(float(x)).limit_denominator(MAX_CHOSEN_STEPS) for x in jumps)
    return lcm(unit, *(fraction.denominator for fraction in fractions))


def tenths(times: np.ndarray, steps: int) -> Grid:
    """Equal steps up to the last time, to be judged at each tenth of the way."""
    return Grid.uniform(float(times[-1]), steps, save=11)
