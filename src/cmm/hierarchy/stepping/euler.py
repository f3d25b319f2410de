"""The paper's Itô equations, integrated by Euler–Maruyama as the paper does.

It shares no map with the default step, so each checks the other. It is expanded about zero, but
for the positions of modes with photons. Its errors are of order √Δt, and variances can go negative.
"""

from dataclasses import replace

import numpy as np

from cmm.hierarchy.state import State, expanded_about, kick_cumulant, solve, zeros
from cmm.hierarchy.stepping.splitting import Detector
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial, divisions, merged, without


def step(state: State, symbols: Symbols, detector: Detector, moyal: bool = True) -> State:
    """One bin, with the state taken at its start. Without `moyal` the force is classical."""
    modes = range(symbols.structure.modes)
    dt = symbols.tape.inputs("width", 1)[0]
    kappa, c, diffusion = symbols.kappa, symbols.coupling, symbols.diffusion
    push, mixing = symbols.linear_terms()
    potential = symbols.potential(symbols.hamiltonian).shifted(state.centre)
    centre = state.centre[: len(modes)]
    mean, covariance, m = state.mean, state.covariance, state.sections

    dw = zeros(len(modes))
    for j in symbols.structure.monitored:
        dw[j] = np.sqrt(dt) * detector.read(j, c[j] * np.sqrt(dt) * (centre[j] + mean[j]), 1.0)

    # The marginal is a Kalman–Bucy filter.
    drift = mixing.T - np.diag(kappa / 2)
    push = push + drift @ centre
    gain = (covariance - np.eye(len(modes)) / 2) * c
    riccati = drift @ covariance + covariance @ drift.T + np.diag(diffusion) - gain @ gain.T

    # The velocity that carries the sections: −A(q) + (D − c²/4) ∂ ln ρ − c²/2 (q − q̄).
    precision = solve(covariance, np.eye(len(modes)))
    velocity = []
    for j in modes:
        score = precision[j] @ mean - Polynomial.linear(modes, precision[j])
        velocity.append(
            -(push[j] + Polynomial.linear(modes, drift[j]))
            + (diffusion[j] - c[j] * c[j] / 4) * score
            - c[j] * c[j] / 2 * (Polynomial.variable(j) - mean[j])
        )

    def change(n: Monomial) -> Polynomial:
        rate = [diffusion[j] / 2 * m[n].derivative(j, j) for j in modes]
        rate += [velocity[j] * m[n].derivative(j) for j in modes]
        for alpha, rest, ways in divisions(n):
            if len(alpha) == 1:
                j = alpha[0]
                group = symbols.structure.groups[symbols.structure.group_of[j]]
                rate.append(-ways * kappa[j] / 2 * m[n])
                rate += [-ways * mixing[j, k] * m[merged(without(n, alpha), (k,))] for k in group]
            if len(alpha) == 2 and alpha[0] == alpha[1]:
                rate.append(ways * diffusion[alpha[0]] * m[rest])
            if moyal or len(alpha) == 1:
                rate.append(ways * kick_cumulant(potential, alpha) * m[rest])
        noise = Polynomial.sum(c[j] / 2 * dw[j] * m[n].derivative(j) for j in modes)
        return Polynomial.sum(rate) * dt + noise

    after = replace(
        state,
        mean=mean + (push + drift @ mean) * dt + gain @ dw,
        covariance=covariance + riccati * dt,
        sections={n: m[n] + change(n) for n in m},
    )
    move, reweighted = zeros(2 * len(modes)), symbols.structure.reweighted
    move[reweighted] = after.mean[reweighted]
    return expanded_about(after, move) if reweighted else after
