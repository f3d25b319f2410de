"""Models that several tests use, and values for them that were found without the hierarchy."""

import numpy as np
from scipy.linalg import expm

import cmm

# By Wick's theorem on the joint Gaussian path of Q and the record.
# (degree, z, kappa T, dB): (bound, xi_unc, xi_corr)
DRIVEN_GATES = {
    (3, 1.0, 1.0, 7): (0.9449408, 1.1328310, 0.6864942),
    (4, 0.5, 0.25, 5): (0.6865890, 1.1141333, 0.7604953),
    (5, 0.1, 0.5, 5): (0.5396700, 1.2485345, 0.9252268),
}
MAP_ETAS = [0, 0.2, 0.4, 0.6, 0.8, 1]
CUBIC_MAP = {
    0: [1.1328310, 1.0503885, 0.9394645, 0.8425080, 0.7593531, 0.6864942],
    0.02: [1.1752474, 1.0934889, 0.9838890, 0.8884129, 0.8067778, 0.7354548],
    0.05: [1.2395963, 1.1588690, 1.0512475, 0.9579688, 0.8785779, 0.8095126],
    0.1: [1.3487762, 1.2697804, 1.1654326, 1.0757527, 1.0000071, 0.9345830],
    0.25: [1.6908035, 1.6170726, 1.5223309, 1.4429426, 1.3774112, 1.3220118],
}
DEVICE = {"t1_us": 28, "t2_star_us": 2.8, "squeezing_db": 5.3, "z0": 0.33, "n_th": 0.024}
LIFETIME_IGNORED = 19.0862
LIFETIMES = {0.4: 20.8099, 0.6: 21.9430, 0.8: 22.9427, 1.0: 23.7832}


def driven_gate(degree=3, z=1.0, kappa=1.0, squeezing_db=7, **mode):
    return cmm.Model(
        modes=[cmm.Mode(kappa=kappa, squeezing_db=squeezing_db, **mode)],
        hamiltonian=f"{z}*Q^{degree}/{degree}",
        nullifiers={"N": f"P + {z}*Q^{degree - 1}"},
    )


def triad_chain(modes):
    """H = 2 Σ QᵢQᵢ₊₁Qᵢ₊₂, with the nullifiers for T = 0.25."""
    triads = [[f"Q{k}" for k in (i, i + 1, i + 2)] for i in range(1, modes - 1)]

    def nullifier(j):
        pairs = ("*".join(q for q in t if q != f"Q{j}") for t in triads if f"Q{j}" in t)
        return f"P{j} + 0.5*({' + '.join(pairs)})"

    return cmm.Model(
        modes=[cmm.Mode(kappa=1, squeezing_db=5, eta=0.8)] * modes,
        hamiltonian=" + ".join("2*" + "*".join(t) for t in triads),
        nullifiers={f"N{j}": nullifier(j) for j in range(1, modes + 1)},
    )


def random_model(seed, unit=1.0):
    """One to three modes with every kind of term, in a time unit that is `unit` times longer."""
    rng = np.random.default_rng(seed)
    count = 1 + seed % 3
    modes = range(1, count + 1)

    def number(scale=0.3):
        return f"({rng.normal(scale=scale)!r})"

    def in_q(degree):
        return "*".join(f"Q{j}" for j in rng.choice(modes, degree))

    def rate():
        shapes = ["1", "cos(2*t*unit)", "3*pulse(0.21/unit, 0.47/unit)", "t*unit"]
        return f"unit*{number()}*{rng.choice(shapes)}"

    top = 4 if count == 1 else 3
    terms = [f"{rate()}*{in_q(degree)}" for degree in (1, 2, 3, top)]
    terms += [f"{rate()}*P{rng.choice(modes)}"]
    terms += [f"{rate()}*Q{rng.choice(modes)}*P{rng.choice(modes)}" for _ in range(2)]
    generator = rng.normal(scale=0.2, size=(2 * count, 2 * count))
    symplectic = expm(np.kron([[0, 1], [-1, 0]], np.eye(count)) @ (generator + generator.T))
    covariance = symplectic @ symplectic.T * rng.uniform(0.5, 0.7)
    etas = [rng.uniform(0.3, 1), *rng.choice([0.0, 0.5, 1.0], count - 1)]
    return cmm.Model(
        parameters={"unit": unit},
        modes=[
            cmm.Mode(kappa=unit * rng.uniform(0.3, 2), eta=eta, n_th=rng.choice([0, 0.2]))
            for eta in etas
        ],
        input={"mean": rng.normal(size=2 * count), "covariance": covariance},
        gate=f"{number(0.1)}*{in_q(3)}",
        hamiltonian=" + ".join(terms),
        observables={"a": "Q1*P1", "b": f"P1^2*P{count}" if count < 3 else "P1*P3"},
        nullifiers={
            f"N{j}": f"P{j} + {number()}*P1 + {number()}*(1 + t*unit)*{in_q(2)}" for j in modes
        },
    )


def random_channels(seed, **first_mode):
    """One or two modes with a varying loss, and with channels of every kind at random rates."""
    rng = np.random.default_rng(seed)
    modes = range(1, 2 + seed % 2)

    def number(low, high):
        return f"({rng.uniform(low, high)!r})"

    def varying(low, high):
        shapes = ["1", "sin(4*t)^2", "pulse(0.113, 0.377)", "t", "shape(t)"]
        return f"{number(low, high)}*{rng.choice(shapes)}"

    def operator():
        terms = [f"a{j} + {number(-0.5, 0.5)}*adag{j} + {number(-0.5, 0.5)}*Q{j}" for j in modes]
        return " + ".join(f"{number(-1, 1)}*({term})" for term in terms)

    operators = [operator(), operator(), f"Q{modes[-1]}", "adag1"]
    channels = {
        f"port {k}": {"operator": x, "rate": varying(0.3, 1), "eta": varying(0.4, 1)}
        for k, x in enumerate(operators)
    }
    own = [{"kappa": varying(0.5, 1), "eta": j % 2, "n_th": varying(0, 0.3)} for j in modes]
    own[0] |= {"squeezing_db": 3, "alpha": 0.4} | first_mode
    return cmm.Model(
        modes=own,
        waveforms={"shape": {"times": [0, 0.17, 0.43, 0.6], "values": [0, 1, 0.3, 0]}},
        channels=channels | {"jitter": {"operator": "P1", "rate": 0.2, "eta": 0}},
        hamiltonian=f"shape(t)*Q1^3/3 + 0.3*Q1*Q{modes[-1]}^2 + t*P1",
        nullifiers={f"N{j}": f"P{j} + 0.4*Q1*Q{j}" for j in modes},
    )


def shot_noise(seed, bins, dt, *shape):
    """A simulated record with no signal, which is what a vacuum gives."""
    current = np.random.default_rng(seed).normal(
        scale=dt**-0.5, size=(*shape[:1], bins, *shape[1:])
    )
    return cmm.Record(current, dt)


def kept_record(run):
    return cmm.Record(run.current.values, run.dt)
