"""The number of shots that certifies ξ < 1, and the angles to spend them at.

With the share wₖ of n shots at setting k, the estimator of `homodyne_moments` has the variance
tᵀ(Σ wₖIₖ)⁻¹t/n, where t is the wanted combination of moments and Iₖ is what one shot at that
setting tells of them. That is convex in the shares. So the best angles are found as the best shares
over a grid of candidates, most of which end up with none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from cmm.errors import InputError
from cmm.model.model import Model, system_of
from cmm.model.recovery import PAPER, Recovery
from cmm.model.structure import joined
from cmm.model.system import System
from cmm.solvers.exact.routes import choices, statistics_at
from cmm.solvers.inference.homodyne_moments import Coverage, folded, precision_of, unit_diagonal
from cmm.solvers.inference.measured_witness import Target
from cmm.solvers.inference.shot_folds import ENOUGH_SHOTS
from cmm.solvers.inference.shot_scatter import Rehearsal, Scatter
from cmm.solvers.witness import KINDS, Arrays

SIGMA = 5.0  # standard errors, unless another number is asked for
LEAST_PLANNED = 500.0  # fewer shots could not give the estimator its weights and its error
_CANDIDATES = 24  # angles for each degree of the nullifier, if one mode is turned at a time
_ROUNDS = 100  # the shares are improved this many times
_LEAST_SHARE = 1e-7  # this floor keeps the equations solvable while a candidate fades out
# The variance above holds for infinitely many shots. A real estimator must find its weights from
# the data, which it does best with few settings, and it widens its error for heavy tails. This
# factor on the shots allows for that, and a setting is dropped if it saves less. A shear that
# differs from shot to shot doubles the number of weights, and takes the factor twice.
_ALLOWANCE = 1.1


class Design:
    """Candidate settings (setting, mode) for some nullifiers whose variances are to be summed.

    Each nullifier has an estimate of its own, and their errors are taken to be independent.
    """

    def __init__(self, scatters: Sequence[Scatter], settings: np.ndarray) -> None:
        self.settings, self._scatters = settings, scatters
        self._projections = [x.features.projections(settings) for x in scatters]
        self._problems = []
        for scatter, projections in zip(scatters, self._projections, strict=True):
            grams = projections.T[:, :, None] * projections.T[:, None, :]
            precisions = precision_of(scatter.covariances(settings), 1e-9)
            information = scatter.features.information(grams, precisions)
            seen = np.flatnonzero(np.einsum("kii->i", information))
            scale = unit_diagonal(information.mean(axis=0))[seen]
            information = information[:, seen[:, None], seen] * np.outer(scale, scale)
            self._problems.append(
                (information.reshape(len(settings), -1), (scatter.wanted[:, seen] * scale).T)
            )

    def undetermined(self, used: np.ndarray) -> list[int]:
        """The nullifiers whose variance the `used` settings cannot give."""
        return [
            a
            for a, (x, own) in enumerate(zip(self._scatters, self._projections, strict=True))
            if not Coverage(x.features, own[:, used] @ own[:, used].T).determines(x.wanted)
        ]

    def improved(self, shares: np.ndarray, rounds: int = _ROUNDS) -> tuple[np.ndarray, float]:
        """Better shares over the settings that have any, and one shot's variance with them.

        At the optimum, one more shot would lower the variance equally at every setting in use. Each
        round multiplies a share by the square root of that gain, which always lowers the variance.
        """
        used, everywhere = np.flatnonzero(shares), np.zeros(len(shares))
        problems, shares = [(x[used], wanted) for x, wanted in self._problems], shares[used]
        for round_ in range(rounds + 1):
            shares = np.maximum(shares / shares.sum(), _LEAST_SHARE)
            gains, variance = np.zeros(len(shares)), 0.0
            for information, wanted in problems:
                matrix = (shares @ information).reshape(len(wanted), -1)
                matrix.flat[:: len(wanted) + 1] *= 1 + 1e-13  # for the moments that stay unknown
                solution = np.linalg.solve(matrix + 1e-200 * np.eye(len(wanted)), wanted)
                variance += np.vdot(wanted, solution)
                gains += information @ (solution @ solution.T).ravel()
            if round_ < rounds:
                shares = shares * np.sqrt(gains.clip(0))
        everywhere[used] = shares / shares.sum()
        return everywhere, variance

    def thinned(self, shares: np.ndarray, variance: float) -> np.ndarray:
        """Shares with few settings, for a slightly larger variance. The least used go first."""
        used = shares > 1e-3 * shares.max()
        shares = shares if self.undetermined(used) else shares * used
        untried = shares > 0
        while untried.any():
            weakest = np.where(untried, shares, np.inf).argmin()
            untried[weakest] = False
            trial = np.where(np.arange(len(shares)) == weakest, 0, shares)
            if trial.any() and not self.undetermined(trial > 0):
                trial, found = self.improved(trial, 20)
                shares = trial if found < _ALLOWANCE * variance else shares
        return self.improved(shares)[0]


class Allocation(NamedTuple):
    """The best shares over a design's settings, and one shot's variance with them."""

    design: Design
    shares: np.ndarray
    variance: float


@dataclass(frozen=True)
class ShotPlan:
    """The best shares for one kind. Sets of modes that no nullifier joins each have their own."""

    parts: list[Allocation]
    bound: float  # of the summed variance
    allowance: float

    def shots(self, xi: float, sigma: float = SIGMA) -> float:
        """The number at which this ξ lies `sigma` standard errors below 1."""
        variance = self.allowance * sum(part.variance for part in self.parts)
        if xi >= 1:
            return np.inf
        return np.maximum(variance * (sigma / ((1 - xi) * self.bound)) ** 2, LEAST_PLANNED)

    def few_settings(self, shots: float) -> tuple[np.ndarray, np.ndarray]:
        """Angles (setting, mode) and their shares, with all the sets of modes measured at once.

        Each setting gets enough of these `shots` for its errors, as far as there are enough.
        """
        ends = []
        for part in self.parts:
            shares = part.design.thinned(part.shares, part.variance)
            even, least = (shares > 0) / np.count_nonzero(shares), shares[shares > 0].min()
            mixed = np.clip(
                (1.1 * ENOUGH_SHOTS / shots - least) / (even.max() - least + 1e-12), 0, 1
            )
            ends.append(np.cumsum(shares + np.nan_to_num(mixed) * (even - shares)))
        edges = np.union1d(0.0, np.round(np.concatenate(ends), 9))
        middles = (edges[1:] + edges[:-1]) / 2
        angles = sum(
            part.design.settings[np.searchsorted(own, middles)]
            for part, own in zip(self.parts, ends, strict=True)
        )
        return np.asarray(angles), np.diff(edges)


def witness_name(system: System) -> str:
    """The ξ that a plan is to certify: the one nullifier's, or the joint one of several."""
    if not system.nullifiers:
        raise InputError("the model has no `nullifiers`; name one, such as {N: P + Q^2}")
    return "xi" if len(system.nullifiers) == 1 else "xi_joint"


def plans(
    system: System,
    time: float,
    recovery: Recovery,
    kinds: Sequence[str],
    angles: np.ndarray | None = None,
) -> dict[str, ShotPlan]:
    """The plan of each kind, at the best angles or at the given ones (setting, mode).

    The scatter is that of the model without its imperfections.
    """
    system = system.truth or system
    target, modes = Target.of(system, time, recovery), system.modes
    chosen = {f"factor_{kind}": np.ones(len(target.nullifiers)) for kind in KINDS}
    chosen["shear_unc"] = np.zeros(0)
    if recovery != PAPER:
        found = {name: x[0] for name, x in choices(system, np.array([time]), recovery).items()}
        chosen = {name: found.get(f"joint_{name}", found[name]) for name in chosen}
    # A nullifier is linear in the momenta, so no term of its square holds more than two of them.
    # So it is enough to turn one or two modes away from the Q axis at a time.
    momenta = [[m[0] - modes for m, _ in n if m and m[0] >= modes] for n in target.nullifiers]
    turned = sorted({tuple(sorted({j, k})) for own in momenta for j in own for k in own})
    if angles is None:
        probes = np.array([np.isin(np.arange(modes), own) for own in turned], float)
    else:
        probes = angles = folded(angles)[0]
    rehearsal = Rehearsal(system, time, target, chosen, probes)

    results = {}
    for kind in kinds:
        scatters = [rehearsal.scatter(a, kind) for a in range(len(target.nullifiers))]
        links = [tuple(scatter.features.measured) for scatter in scatters]
        parts = []
        for group in joined(modes, links) if angles is None else [tuple(range(modes))]:
            if not (own := [x for x in scatters if x.features.measured[0] in group]):
                continue
            degree = max(nullifier.degree for nullifier in target.nullifiers)
            inside = [some for some in turned if some[0] in group]
            settings = _candidates(rehearsal, inside, modes, degree) if angles is None else angles
            design, even = Design(own, settings), np.ones(len(settings))
            if missed := design.undetermined(even > 0):
                raise target.undetermined(missed[0])
            parts.append(Allocation(design, *design.improved(even)))
        allowance = (
            _ALLOWANCE**2 if kind == "corr" and target.pattern and system.monitored else _ALLOWANCE
        )
        results[kind] = ShotPlan(
            parts, target.bounds.joint(chosen[f"factor_{kind}"]).item(), allowance
        )
    return results


def _candidates(
    rehearsal: Rehearsal, turned: list[tuple[int, ...]], modes: int, degree: int
) -> np.ndarray:
    """Settings (setting, mode) that are evenly spread in coordinates where the state is round."""
    settings = [np.zeros(modes)]
    for some in turned:
        count = _CANDIDATES * degree if len(some) == 1 else 2 * degree + 2
        even, choices = np.arange(1, count) * np.pi / count, []
        for j in some:
            qq, qp, pp = map(rehearsal.moment, ((j, j), (j, modes + j), (modes + j, modes + j)))
            sine = qq * np.sin(even)
            choices.append(
                np.arctan2(sine, np.sqrt(qq * pp - qp**2) * np.cos(even) - qp * np.sin(even))
            )
        for angles in product(*choices):
            settings.append(np.zeros(modes))
            settings[-1][list(some)] = angles
    unsorted = folded(np.array(settings))[0]
    return unsorted[np.lexsort(unsorted.T)]


def exact_shots(
    model: Model, times: np.ndarray, recovery: Recovery, kinds: Sequence[str] = KINDS
) -> Arrays:
    """`shots_unc` and `shots_corr` (time,) for five standard errors, at the best angles.

    They are not rounded, so that a search finds them smooth. They are infinite where ξ is not below
    1, and NaN where the model has no ξ.
    """
    system = system_of(model)
    stem, found = witness_name(system), statistics_at(model, {}, times[None], recovery)
    results = {}
    for kind in kinds:
        xi = found.get(f"{stem}_{kind}", np.full(len(times), np.nan)).reshape(len(times))
        results[kind] = np.where(xi >= 1, np.inf, xi)
    for i, time in enumerate(times.tolist()):
        if below := [kind for kind in kinds if results[kind][i] < 1]:
            for kind, plan in plans(system, time, recovery, below).items():
                results[kind][i] = plan.shots(results[kind][i])
    return {f"shots_{kind}": values for kind, values in results.items()}
