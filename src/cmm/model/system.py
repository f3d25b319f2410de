"""A model in numbers: the one form that every solver takes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmm.errors import InputError
from cmm.model.channels import Channel, summed_rates
from cmm.model.inputs import InputState
from cmm.model.polynomial import Polynomial, is_zero
from cmm.model.signal import Coefficient, Signal, Signals, restriction, stacked
from cmm.model.structure import Dynamics, Entry, Structure, joined, q_and_p, support


class Coefficients(NamedTuple):
    """The numbers that may depend on time, in the order in which the `Structure` lists them."""

    hamiltonian: Signals
    rates: Signals
    operators: Signals  # of the observables, and then of the nullifiers


@dataclass(frozen=True, eq=False)
class System:
    """A batch of models that share one `structure`, and differ only in their numbers.

    In a batch, `shape` is (points,), a number may be an array over the points, and so may the last
    axis of an array of times. A single model is a batch of one whose `shape` is ().

    The polynomials are in (Q₁..Q_M, P₁..P_M). `channels` holds each mode's own loss, then the
    channels that the model names, and then the modes' thermal noise.

    All this is the model as the filter takes it. The last three fields say how the lab differs.
    """

    shape: tuple[int, ...]
    input: InputState
    channels: tuple[Channel, ...]
    gate: Polynomial
    hamiltonian: Polynomial
    observables: dict[str, Polynomial]
    nullifiers: dict[str, Polynomial]
    readout_eta: np.ndarray  # (mode,): the efficiency of a final homodyne measurement
    plain_loss: bool  # whether each mode has a constant kappa, eta and n_th, and no other channel
    named: frozenset[str] = frozenset()  # the imperfections that the model names, even at size 0
    sizes: Mapping[str, np.ndarray] = field(default_factory=dict)  # (point, mode), unless all 0
    truth: System | None = None  # the lab's own model, if the filter assumes other parameters

    def __len__(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def modes(self) -> int:
        return self.input.mean.shape[-1] // 2

    @property
    def imperfect(self) -> bool:
        """Whether the model names any imperfection."""
        return bool(self.named)

    @property
    def has_exact_corrections(self) -> bool:
        """Whether the exact solver covers the corrected values.

        With photons, the filter's mean is a ratio of polynomials. Its averages can be found for one
        such mode in a perfect lab, and not otherwise.
        """
        photons = self.input.photons or (self.truth and self.truth.input.photons)
        return self.structure.has_exact_corrections and not (photons and self.imperfect)

    @property
    def lab_differs(self) -> bool:
        """Whether any imperfection has a size other than 0."""
        return bool(self.sizes) or self.truth is not None

    @cached_property
    def monitored(self) -> tuple[int, ...]:
        """The numbers of the channels that have a detector, in the order of the record."""
        return tuple(d for d, channel in enumerate(self.channels) if not is_zero(channel.eta))

    @property
    def detectors(self) -> tuple[str, ...]:
        """The names of the monitored channels."""
        return tuple(self.channels[d].name for d in self.monitored)

    @cached_property
    def rates(self) -> dict[Entry, Coefficient]:
        """What all the channels add to each entry of the matrices of the `Dynamics`."""
        return summed_rates(self.channels, self.monitored)

    @cached_property
    def coefficients(self) -> Coefficients:
        operators = [*self.observables.values(), *self.nullifiers.values()]
        return Coefficients(
            Signals("hamiltonian", coefficients_of([self.hamiltonian])),
            Signals("kappa, eta, n_th or channels", self.rates.values()),
            Signals("observables or nullifiers", coefficients_of(operators)),
        )

    def nullifiers_at(self, time: float) -> list[Polynomial]:
        """The nullifiers of a single model, with their coefficients at one time."""
        values = self.coefficients.operators(np.array([time]))[0]
        numbers = iter(values[sum(map(len, self.structure.observables)) :].tolist())
        return [Polynomial((m, next(numbers)) for m in n) for n in self.structure.nullifiers]

    @cached_property
    def channel_rates(self) -> Signals:
        """The channels' rates and efficiencies that depend on time, as the model gives them.

        They show how fast it changes better than `rates`, whose square roots are steep near 0.
        """
        given = (x for c in self.channels for x in (c.rate, c.eta) if isinstance(x, Signal))
        return Signals(self.coefficients.rates.name, given)

    @property
    def steady(self) -> bool:
        """Whether neither the Hamiltonian nor any rate depends on time."""
        return self.coefficients.hamiltonian.constant and self.coefficients.rates.constant

    @property
    def steady_law(self) -> bool:
        """Whether the `Dynamics` is constant. The potential may still depend on time."""
        linear = (x for m, x in self.hamiltonian if q_and_p(m, self.modes)[1])
        return self.coefficients.rates.constant and not any(isinstance(x, Signal) for x in linear)

    @property
    def edges(self) -> np.ndarray:
        """The `Signals.edges` of the Hamiltonian and of the rates together, in order."""
        return np.union1d(self.coefficients.hamiltonian.edges, self.coefficients.rates.edges)

    def dynamics_at(self, times: np.ndarray) -> Dynamics:
        """The linear motion at these times, whose axes come first in each array."""
        hamiltonian, rates, _ = self.coefficients
        return self.structure.dynamics(hamiltonian(times), rates(times))

    def potential_at(self, times: np.ndarray) -> Polynomial:
        """F(Q), the Hamiltonian's terms without a momentum, with coefficients shaped as `times`."""
        values = np.moveaxis(self.coefficients.hamiltonian(times), -1, 0)
        terms = zip(self.structure.hamiltonian, values, strict=True)
        return Polynomial((m, x) for m, x in terms if m in self.structure.potential)

    def _per_mode(self, values: Iterable[Coefficient]) -> np.ndarray:
        if not self.plain_loss:
            raise InputError(
                "this needs a constant kappa, eta and n_th for each mode, and no `channels`"
            )
        return stacked(values, self.shape)

    @property
    def kappa(self) -> np.ndarray:
        """Each mode's κ. Like `eta` and `n_th`, it is refused unless the loss is plain."""
        return self._per_mode(loss.rate for loss in self.channels[: self.modes])

    @property
    def eta(self) -> np.ndarray:
        return self._per_mode(loss.eta for loss in self.channels[: self.modes])

    @property
    def n_th(self) -> np.ndarray:
        noise = {bath.modes[0]: bath.rate for bath in self.channels[self.modes :]}
        rates = self._per_mode(noise.get(j, 0.0) for j in range(self.modes))
        return rates / np.where(rates > 0, 2 * self.kappa, 1.0)

    @cached_property
    def structure(self) -> Structure:
        modes, state = self.modes, self.input
        correlated = state.covariance.reshape(-1, 2 * modes, 2 * modes)[0] != 0
        terms = [q_and_p(monomial, modes) for monomial, _ in self.hamiltonian]
        links = [q + p for q, p in terms if q and p] + [c.modes for c in self.channels]
        links += [(j % modes, k % modes) for j, k in np.argwhere(correlated).tolist()]
        sections = None
        if state.sections is not None:
            links += [tuple(range(modes))]
            sections = tuple((n, support(section)) for n, section in state.sections.items())
        return Structure(
            modes=modes,
            groups=joined(modes, links),
            monitored=self.monitored,
            detector_modes=tuple(self.channels[d].modes for d in self.monitored),
            rates=tuple(self.rates),
            displaced=bool(state.mean[..., :modes].any()) or any(p and not q for q, p in terms),
            tilted=bool(correlated[:modes, modes:].any()),
            sections=sections,
            gate=support(self.gate),
            hamiltonian=support(self.hamiltonian),
            observables=tuple(map(support, self.observables.values())),
            nullifiers=tuple(map(support, self.nullifiers.values())),
            photons=tuple((j, matrix.shape[-1] - 1) for j, matrix in state.photons.items()),
        )

    def take(self, points: np.ndarray) -> System:
        """The batch of some of a batch's points, which may repeat."""
        if len(points) == len(self) and (points == np.arange(len(self))).all():
            return self
        own = restriction(points)
        plain = "readout_eta", "gate", "hamiltonian", "observables", "nullifiers", "sizes"
        channels = (Channel(c.name, *map(own, (c.u, c.v, c.rate, c.eta))) for c in self.channels)
        taken = replace(
            self,
            shape=points.shape,
            input=self.input.take(points),
            channels=tuple(channels),
            truth=self.truth and self.truth.take(points),
            **{name: own(getattr(self, name)) for name in plain},
        )
        vars(taken)["structure"] = self.structure  # it is the same, and slow to work out
        return taken


def coefficients_of(polynomials: Iterable[Polynomial]) -> list[Coefficient]:
    return [value for polynomial in polynomials for _, value in polynomial]


def momentum_order(system: System) -> int:
    """The highest order of momenta that the observables and the nullifiers' variances need."""
    orders = (len(q_and_p(m, system.modes)[1]) for o in system.observables.values() for m, _ in o)
    return max([2 if system.nullifiers else 0, *orders])
