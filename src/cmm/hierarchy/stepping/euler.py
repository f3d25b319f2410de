"""The paper's Itô equations, integrated by Euler–Maruyama as the paper does.

It shares no formula with the default step, so each checks the other. The state is expanded about
zero, except that the position of a mode with photons is taken from its moving mean. The error of
one trajectory is of order √Δt, and a variance can go negative.
"""

from dataclasses import replace

import numpy as np

from cmm.hierarchy.state import (
    State,
    expanded_about,
    given_the_record,
    kalman_bucy,
    kick_cumulant,
    solve,
    zeros,
)
from cmm.hierarchy.stepping.splitting import Detector
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial, divisions, is_zero, merged


def step(state: State, symbols: Symbols, detector: Detector, moyal: bool = True) -> State:
    """One bin, with the state taken at its start. Without `moyal` the force is classical."""
    modes = range(symbols.structure.modes)
    dt = symbols.tape.inputs("width", 1)[0]
    structure, dynamics = symbols.structure, symbols.dynamics
    drift, signal = dynamics.drift_q, dynamics.signal
    potential = symbols.potential(symbols.hamiltonian).shifted(state.centre)
    centre = state.centre[: len(modes)]
    mean, covariance, m = state.mean, state.covariance, state.sections

    dw = zeros(len(signal))
    for row, channel in enumerate(structure.monitored):
        predicted = signal[row] @ (centre + mean) * np.sqrt(dt)
        dw[row] = np.sqrt(dt) * detector.read(channel, predicted, 1.0)

    # The marginal is a Kalman–Bucy filter.
    push = dynamics.push + drift @ centre
    gain, riccati = kalman_bucy(dynamics, modes, list(range(len(dw))), covariance)

    # The sections are carried along in q. Their velocity counts the noise that is seen as known.
    known_drift, unseen = given_the_record(structure, dynamics)
    relaxation = known_drift + unseen @ solve(covariance, np.eye(len(modes)))
    at_zero = relaxation @ mean - drift @ mean - push
    velocity = [at_zero[j] - Polynomial.linear(modes, relaxation[j]) for j in modes]
    seen = zeros(len(modes)) + dw @ dynamics.correlation

    def change(n: Monomial) -> Polynomial:
        rate = [
            x / 2 * m[n].derivative(j, k)
            for (j, k), x in np.ndenumerate(dynamics.diffusion_q)
            if not is_zero(x)
        ]
        rate += [velocity[j] * m[n].derivative(j) for j in modes]
        for alpha, rest, ways in divisions(n):
            if len(alpha) == 1:
                row = Polynomial.linear(modes, dynamics.drift_p[alpha[0]])
                rate += [ways * x * m[merged(rest, k)] for k, x in row]
            if len(alpha) == 2:
                rate.append(ways * dynamics.diffusion_p[alpha] * m[rest])
            if moyal or len(alpha) == 1:
                rate.append(ways * kick_cumulant(potential, alpha) * m[rest])
        noise = Polynomial.sum(-seen[j] * m[n].derivative(j) for j in modes)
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
