"""Averages over all records, for the ideal filter in an imperfect lab."""

from copy import copy
from dataclasses import replace

import numpy as np

from cmm.hierarchy.moments.closure import Equations
from cmm.hierarchy.moments.ideal_equations import Readout
from cmm.hierarchy.moments.imperfect_equations import TRUE, LabStructure, lab_for
from cmm.hierarchy.readout import Request
from cmm.hierarchy.symbols import constants_of
from cmm.model.bound import double_factorial
from cmm.model.signal import Signals
from cmm.model.system import System
from cmm.runtime.progress import doing
from cmm.solvers.exact.ideal_lab import (
    TOLERANCE,
    Arrays,
    Averages,
    ideal_averages,
    lanes_of,
    outputs_of,
    wanted_moments,
)
from cmm.solvers.exact.integrator import Lanes, integrate
from cmm.solvers.exact.series import summed
from cmm.solvers.exact.stored_mode.detunings import even_nodes, node_rules

_SERIES_TOLERANCE = 1e-8  # the relative error of one time step; the series is summed to 1e-6
_MOST_NODES, _QUICK_NODES = 20_000, 1000  # of the quadrature over detunings, for one point
_NUMBERS = 1 << 22  # the most numbers in the states of the nodes that are integrated together


def lab_structure(system: System, at_nodes: bool) -> LabStructure:
    """Which terms the lab's equations have. At a node of the quadrature, a spread is a detuning."""
    renamed = {"detuning_spread": "detuning"} if at_nodes else {}
    present = frozenset(
        (renamed.get(name, name), int(j))
        for name, sizes in system.sizes.items()
        for j in np.flatnonzero(sizes[0])
    )
    truth = system.truth.structure if system.truth else None
    return LabStructure(system.structure, truth, present, system.has_exact_corrections)


def lab_lanes(system: System, durations: np.ndarray, tolerance: float, order: int = 0) -> Lanes:
    """The numbers that a `Lab` reads. An input's photons are given through this order of P."""
    systems = {"": system} | ({TRUE: system.truth} if system.truth else {})
    lanes = lanes_of(systems, durations, tolerance)
    phase = system.sizes.get("phase", np.zeros(len(durations)))
    given = {**system.sizes, "cos": np.cos(phase), "sin": np.sin(phase)}
    if (lab := system.truth or system).input.photons:
        given[TRUE + "photons" if system.truth else "photons"] = constants_of(lab, order)["photons"]
    # The rates as the filter takes them while it has no record: no detector sees anything.
    unheard = (0.0 if key[0] in ("signal", "correlation") else x for key, x in system.rates.items())
    signals = {"unheard": Signals("rates", unheard)} if "delay" in given else {}
    return replace(
        lanes, constants={**lanes.constants, **given}, signals={**lanes.signals, **signals}
    )


def without_record(lanes: Lanes) -> Lanes:
    """The same lanes while the filter waits for a delayed record."""
    return replace(lanes, signals={**lanes.signals, "rates": lanes.signals["unheard"]})


def lab_terms(system: System, times: np.ndarray, request: Request, order: int) -> "LabTerms":
    """The terms of a system's series through one order, at increasing times (point, time).

    Order 0 stands for equations that close without a series. A spread in detuning is then averaged
    by quadrature.
    """
    structure = lab_structure(system, at_nodes=not order)
    small = [name for name, _ in structure.imperfections if name != "delay"]
    if small == ["detuning_spread"] and not structure.quadratic:
        # The series in one fixed detuning δ is far smaller. Its term in δᵏ is then averaged over
        # the normal distribution, for which ⟨δᵏ⟩ = (k − 1)!!·σᵏ, or 0 if k is odd.
        sizes = {name.removesuffix("_spread"): x for name, x in system.sizes.items()}
        means = [0 if k % 2 else double_factorial(k - 1) for k in range(order + 1)]
        fixed = lab_terms(replace(system, sizes=sizes), times, request, order)
        return fixed.weighted(np.array(means)[:, None])
    with doing("tracing the equations with imperfections"):
        lab = lab_for(structure, request)
        equations = lab.equations(order)
    tolerance = _SERIES_TOLERANCE if order else TOLERANCE
    degree = max(map(len, equations.monomials), default=0) if system.input.photons else 0
    lanes, run = lab_lanes(system, times[:, -1], tolerance, degree), _states
    if "detuning_spread" in system.sizes and not order:
        curvature = _curvature(system.truth or system, times[:, -1])
        lanes = replace(lanes, constants={**lanes.constants, "curvature": curvature})
        run = _over_detunings
    moments = wanted_moments(equations, lambda at: run(equations, lanes, times[:, at]), times)
    return LabTerms(lab.readout, moments, system, times, request)


class LabTerms:
    """The inputs (order, point, time, entry) of a lab's readout, which any nullifier can read."""

    def __init__(
        self, readout: Readout, moments: Arrays, system: System, times: np.ndarray, request: Request
    ) -> None:
        self.readout, self._moments, self._given = readout, moments, {}
        self.kinds = [kind for kind in ("unc", "corr") if f"mean_{kind}" in readout.columns]
        if system.truth and request.observables:
            operators = system.truth.coefficients.operators(times.T)
            self._given[f"{TRUE}operators"] = operators.swapaxes(0, 1)
        self._ideal = None
        if request.feedforward == "shear":
            self._ideal = ideal_averages(system, times, replace(request, observables=False))

    def rescaled(self, ratios: np.ndarray) -> "LabTerms":
        """The terms of one point, with its small imperfections multiplied by each of the ratios.

        The term of order k goes as the kth power of their size, so nothing is solved again. The
        result has a point for each ratio.
        """
        return self.weighted(ratios ** np.arange(len(self._moments["moments"]))[:, None])

    def weighted(self, factors: np.ndarray) -> "LabTerms":
        """The terms, each multiplied by its factor (order, point)."""
        terms, moments = copy(self), self._moments["moments"] * factors[:, :, None, None]
        terms._moments = self._moments | {"moments": moments}
        return terms

    def __call__(self, operators: np.ndarray) -> Arrays:
        """The series (order, point, time, ...) of the covariances, `expectation` and `scale`."""
        given = self._given | {"operators": operators}
        if self._ideal:
            given["shear_unc"] = self._ideal.read(operators)["shear_unc"]
        terms = outputs_of(self.readout, self._moments, given)
        a, b = np.array(self.readout.pairs, int).reshape(-1, 2).T
        for kind in self.kinds:
            mean, covariance = terms.pop(f"mean_{kind}"), terms.pop(f"product_{kind}")
            terms["scale"] = terms["scale"] + mean * mean[0]
            for k in range(len(mean)):
                covariance[k:] -= mean[k][..., a] * mean[: len(mean) - k][..., b]
            terms[f"covariance_{kind}"] = covariance
        return terms


def lab_averages(series: LabTerms) -> Averages:
    """Sum the series. The variances' errors are relative, and `expectation_error` is absolute."""
    diagonal = [i for i, (a, b) in enumerate(series.readout.pairs) if a == b]

    def read(operators: np.ndarray) -> Arrays:
        terms = series(operators)
        results = {"scale": terms["scale"][0]}
        results["expectation"], results["expectation_error"] = summed(terms["expectation"])
        for kind in series.kinds:
            results[f"covariance_{kind}"], errors = summed(terms[f"covariance_{kind}"])
            variance = results[f"covariance_{kind}"][..., diagonal]
            errors = errors[..., diagonal]
            results[f"error_{kind}"] = np.where(errors == 0, 0, errors / variance.clip(0))
        return results

    return Averages(series.readout.pairs, read)


def _states(equations: Equations, lanes: Lanes, times: np.ndarray) -> np.ndarray:
    """The equations' states (point, time, entry).

    With a delay, the filter has the record only up to t − delay. So the equations are integrated
    that far, and then each time is integrated on to t by itself, with the detector off.
    """
    if "delay" not in lanes.constants:
        return integrate(equations, lanes, times)
    last_heard = (times - lanes.constants["delay"][:, :1]).clip(0)
    states = integrate(equations, lanes, last_heard).reshape(times.size, -1)
    deaf = without_record(lanes.take(np.repeat(np.arange(len(times)), times.shape[1])))
    ends = integrate(equations, deaf, times.reshape(-1, 1), (last_heard.ravel(), states))
    return ends.reshape(*times.shape, -1)


def _curvature(system: System, durations: np.ndarray) -> np.ndarray:
    """How steep the potential gets (point,): the largest Σ|k| of its terms kQᵢQⱼ during the run."""
    structure = system.structure
    quadratic = [len(m) == 2 and m[-1] < structure.modes for m in structure.hamiltonian]
    if not any(quadratic):
        return np.zeros(len(durations))
    times = np.outer(np.arange(0.5, 256) / 256, durations.clip(1e-300))
    values = system.coefficients.hamiltonian(times)
    return np.abs(values[..., quadratic]).sum(axis=-1).max(axis=0)


def _over_detunings(equations: Equations, lanes: Lanes, times: np.ndarray) -> np.ndarray:
    """The states, averaged over the spread of the detunings by quadrature.

    Each node is integrated as a point of its own. A time that would need too many nodes is NaN.
    """
    spreads = lanes.constants["detuning_spread"]
    modes, count = np.flatnonzero(spreads[0]), spreads.shape[1]
    degree = max(sum(v < 3 * count for v in m) for m in equations.monomials)
    # With a term kQ², a detuning δ turns the state at the rate √(δ(δ + 2k)), or stretches it.
    widths = spreads[:, None, modes] * times[..., None]
    growths = np.sqrt(2 * widths * (lanes.constants["curvature"][:, None] * times)[..., None])
    shapes = node_rules(np.hypot(widths, growths), growths, degree)
    # The nodes of a point's last feasible time serve all of its earlier times too.
    # Where the last time is out of reach, the wait for those just within it would be very long.
    counts = shapes[..., 0].prod(axis=-1)
    feasible = counts <= np.where(counts[:, -1:] <= _MOST_NODES, _MOST_NODES, _QUICK_NODES)
    last = np.arange(len(times)), (feasible.sum(axis=1) - 1).clip(0)
    shapes, times = shapes[last], np.minimum(times, times[last][:, None])
    owners, shifts, weights = [], [], []
    for shape in np.unique(shapes[feasible[:, 0]], axis=0):
        points = np.flatnonzero((shapes == shape).all(axis=(1, 2)))
        rules = zip(*(even_nodes(*rule) for rule in shape.astype(int).tolist()), strict=True)
        places, shares = (np.stack(np.meshgrid(*x), -1).reshape(-1, len(modes)) for x in rules)
        owners += [points.repeat(len(places))]
        shifts += [(spreads[points][:, None, modes] * places).reshape(-1, len(modes))]
        weights += [np.tile(shares.prod(axis=1), len(points))]
    total = np.full((*times.shape, equations.size), np.nan)
    if not owners:
        return total
    owner, shift, weight = map(np.concatenate, (owners, shifts, weights))
    total[feasible] = 0.0
    size = max(1, _NUMBERS // total[0].size)
    for part in (slice(first, first + size) for first in range(0, len(owner), size)):
        nodes = lanes.take(owner[part])
        detuning = nodes.constants.get("detuning", 0.0) + np.zeros((len(nodes), count))
        detuning[:, modes] += shift[part]
        nodes = replace(
            nodes,
            constants={**nodes.constants, "detuning": detuning},
            # A far node turns fast and weighs little, so it need not be followed closely.
            tolerance=np.minimum(nodes.tolerance / np.sqrt(weight[part]), 1e-6),
        )
        states = _states(equations, nodes, times[owner[part]])
        for point, share in zip(owner[part], states * weight[part, None, None], strict=True):
            total[point] += share
    return total
