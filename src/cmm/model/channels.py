"""The Lindblad operators of a model, and what they add to the motion of Q, P and the record."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from cmm.checks import PlacedError, at, quoted
from cmm.errors import InputError
from cmm.model.expression import Parameters, names_in, parse
from cmm.model.polynomial import Polynomial, is_zero
from cmm.model.signal import Coefficient, Real, square_root
from cmm.model.structure import Entry


@dataclass(frozen=True)
class Channel:
    """The Lindblad operator L = √(rate/2)·(u·Q + i v·P), of which a detector sees the part `eta`.

    `u` and `v` give a real coefficient for each mode that has one. Loss, L = √rate·a, is u = v = 1.
    """

    name: str
    u: Mapping[int, Real]
    v: Mapping[int, Real]
    rate: Coefficient
    eta: Coefficient = 0.0

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that it acts on. An operator that vanishes is counted to the first."""
        return tuple(sorted({*self.u, *self.v})) or (0,)

    def entries(self, row: int | None) -> Iterator[tuple[Entry, Coefficient]]:
        """What it adds to each matrix of the `Dynamics`. `row` is its place in the record."""
        half = self.rate * 0.5
        for matrix, left, right in (
            ("damping", self.v, self.u),
            ("diffusion_q", self.v, self.v),
            ("diffusion_p", self.u, self.u),
        ):
            for j, x in left.items():
                yield from (((matrix, j, k), half * (x * y)) for k, y in right.items())
        if row is not None:
            seen = square_root(self.eta * self.rate * 2.0)
            yield from ((("signal", row, j), seen * x) for j, x in self.u.items())
            yield from ((("correlation", row, j), seen * (-0.5 * x)) for j, x in self.v.items())


def loss(mode: int, kappa: Coefficient, eta: Coefficient) -> Channel:
    """A mode's own loss, √κ·a, with its detector."""
    return Channel(f"mode {mode + 1}", {mode: 1.0}, {mode: 1.0}, kappa, eta)


def thermal_noise(mode: int, kappa: Coefficient, n_th: Coefficient) -> list[Channel]:
    """What a warm bath adds to the loss: κ·n_th·(D[a] + D[a†]), or the same with Q and P."""
    name, rate = f"bath {mode + 1}", kappa * n_th * 2.0
    both = [Channel(name, {mode: 1.0}, {}, rate), Channel(name, {}, {mode: 1.0}, rate)]
    return [] if is_zero(rate) else both


def named_channel(
    name: str,
    operator: str,
    rate: Coefficient,
    eta: Coefficient,
    parameters: Parameters,
    modes: int,
) -> Channel:
    """The channel that a model writes as rate·D[operator]."""
    operators = _operators(modes)
    with at("operator"):
        for clash in sorted(names_in(operator) & parameters.keys() & operators.keys()):
            raise InputError(
                f"{quoted(clash)} names both an operator and a parameter; rename the parameter"
            )
        if "†" in operator or "dag(" in operator:
            raise InputError(f"in {quoted(operator)}: write the creation operator as adag")
        terms = parse(operator, parameters, variables=operators)
        momenta = {m[0] >= 2 * modes for m, _ in terms if m}
        if any(len(monomial) != 1 for monomial, _ in terms) or len(momenta) > 1:
            raise InputError(
                f"{quoted(operator)} is outside the solvable class: an operator is a sum of a, "
                "adag and Q with real coefficients, or a sum of momenta alone; give dephasing "
                "under `imperfections`, and a drive in the `hamiltonian`"
            )
    if any(momenta) and not is_zero(eta):
        raise PlacedError(
            ("eta",),
            "must be 0 for a sum of momenta, as a measurement of P is outside the solvable class",
        )
    u = {j: x for (j,), x in terms if j < modes}
    return Channel(name, u, {j % modes: x for (j,), x in terms if j >= modes}, rate, eta)


@lru_cache(maxsize=8)
def _operators(modes: int) -> dict[str, Polynomial]:
    """√2 times each operator, in the variables Q, iP and P, numbered from 0, M and 2M.

    D[P] equals D[iP]. The two are kept apart only so that a sum such as Q + P can be refused.
    """
    operators: dict[str, Polynomial] = {}
    for j in range(modes):
        q, ip, p = (Polynomial.variable(j + k * modes) for k in range(3))
        own = {"a": q + ip, "adag": q - ip, "Q": q * math.sqrt(2), "P": p * math.sqrt(2)}
        operators |= (own if modes == 1 else {}) | {f"{k}{j + 1}": x for k, x in own.items()}
    return operators


def summed_rates(channels: Sequence[Channel], monitored: Sequence[int]) -> dict[Entry, Coefficient]:
    """Each entry of a matrix that any channel adds to, with the sum of what they add."""
    rows, rates = {d: row for row, d in enumerate(monitored)}, dict[Entry, Coefficient]()
    for d, channel in enumerate(channels):
        for entry, value in channel.entries(rows.get(d)):
            rates[entry] = rates[entry] + value if entry in rates else value
    return rates
