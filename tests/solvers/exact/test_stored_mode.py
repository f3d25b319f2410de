"""A stored state under frequency noise, against independent solutions.

The reference values with noise come from a separate implementation. The paper has none: it gives
only the lifetimes that loss alone allows.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from math import comb, factorial, prod

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import roots_hermitenorm, roots_legendre

import cmm
from cmm.model.bound import bound
from cmm.model.polynomial import Polynomial, gaussian_moments, monomials
from cmm.solvers.exact import routes
from cmm.solvers.exact.routes import statistics_at
from cmm.solvers.exact.stored_mode import linear_equations as flow
from cmm.solvers.exact.stored_mode import static_detuning as static
from cmm.solvers.exact.stored_mode.averages import has_closed_form
from cmm.solvers.exact.stored_mode.detunings import Nodes
from cmm.solvers.exact.stored_mode.gate_moments import StoredState
from cmm.solvers.exact.stored_mode.gate_moments import gate_moments as make_moments


@dataclass(frozen=True)
class Device:
    t1: float
    squeezing_db: float
    z0: float
    degree: int
    eta: float
    n_th: float
    n_input: float

    @property
    def variance_q(self):
        return (self.n_input + 0.5) * 10 ** (self.squeezing_db / 10)

    def model(self, noise, t2_star):
        rate = gamma(self, t2_star)
        sizes = {"dephasing": rate, "detuning_spread": np.sqrt(2 * rate / t2_star)}
        name = "dephasing" if noise == "white" else "detuning_spread"
        mode = {key: getattr(self, key) for key in ("eta", "n_th", "n_input", "squeezing_db")}
        growth, r = (self.degree - 2) / (2 * self.t1), self.degree - 1
        return cmm.Model(
            modes=[cmm.Mode(kappa=1 / self.t1, **mode)],
            gate=f"{self.z0 / self.degree}*Q^{self.degree}",
            nullifiers={"N": f"P + {self.z0}*exp({growth}*t)*Q^{r}"},
            parameters={"size": sizes[name]},
            imperfections={name: "size"},
        )


def gate_moments(device):
    variance_p = (device.n_input + 0.5) ** 2 / device.variance_q
    return make_moments(StoredState(device.variance_q, variance_p, device.z0, device.degree, 1, 0))


def variances(device, noise, t2_star, times):
    found = statistics_at(device.model(noise, t2_star), {}, np.array([times], float))
    return found["variance_unc"].ravel(), found["variance_corr"].ravel()


def projected(device, noise, t2_star):
    keys = {"t1_us" if key == "t1" else key: value for key, value in vars(device).items()}
    return cmm.project(
        **keys, t2_star_us=t2_star, dephasing=noise, trajectories=0, time_us=device.t1
    )


def extensions(device, noise, t2_stars):
    data = projected(device, noise, list(t2_stars))
    return (data.lifetime_corr_exact - data.lifetime_unc_exact).values


def crosses_at(device, noise, t2_star, lifetimes, within=5e-5):
    return all(
        xi(device, noise, t2_star, time - within)[k]
        < 1
        < xi(device, noise, t2_star, time + within)[k]
        for k, time in enumerate(lifetimes)
    )


ROUTES = ["closed form", "stepped"]


def take(route, monkeypatch):
    monkeypatch.setattr(routes, "_STEPPED_DEGREE", 0)
    covered = (lambda family: np.zeros(1, bool)) if route == "stepped" else has_closed_form
    monkeypatch.setattr(routes, "has_closed_form", covered)


@pytest.fixture
def closed_form(monkeypatch):
    take("closed form", monkeypatch)


@pytest.fixture(params=ROUTES)
def each_route(request, monkeypatch):
    take(request.param, monkeypatch)


DEVICE = Device(t1=28, squeezing_db=5.3, z0=0.33, degree=3, eta=1, n_th=0.024, n_input=0.024)
CUBIC = Device(t1=1, squeezing_db=2, z0=0.2, degree=3, eta=0.7, n_th=0.3, n_input=0.05)
QUARTIC = Device(t1=1, squeezing_db=-1, z0=-0.06, degree=4, eta=0.9, n_th=0.1, n_input=0)

each_noise = pytest.mark.parametrize("noise", ["white", "static"])


def coefficient(state, time):
    return state.z0 * np.exp((state.degree - 2) * time / (2 * state.t1))


def xi(state, noise, t2_star, time):
    gaussian_limit = bound(state.degree - 1, coefficient(state, time))
    return np.ravel(variances(state, noise, t2_star, [time])) / gaussian_limit


def gamma(state, t2_star):
    return 1 / t2_star - 1 / (2 * state.t1)


def detunings(state, t2_star, count):
    """Gauss–Hermite nodes and weights."""
    nodes, weights = roots_hermitenorm(count)
    return nodes * np.sqrt(2 - t2_star / state.t1) / t2_star, weights / weights.sum()


# Reference values


@pytest.mark.parametrize(
    ("noise", "t2_star", "expected"),
    [
        ("white", 2.8, (0.0483, 0.0483)),
        ("white", 10, (0.1984, 0.1984)),
        ("white", 28, (0.8855, 0.8873)),
        ("white", 50, (5.6990, 6.0054)),
        ("white", 55, (14.4170, 17.1736)),
        ("static", 2.8, (0.3654, 0.3655)),
        ("static", 10, (1.3721, 1.3755)),
        ("static", 28, (4.5350, 4.6287)),
        ("static", 50, (12.3811, 13.7357)),
        ("static", 55, (17.3695, 20.9121)),
    ],
)
def test_the_device_has_the_reference_lifetimes(noise, t2_star, expected, each_route):
    assert crosses_at(DEVICE, noise, t2_star, expected)


@pytest.mark.parametrize(
    ("noise", "t2_star", "expected"),
    [
        ("white", 28, (1.975784, 1.994662)),
        ("white", 50, (0.712085, 0.695103)),
        ("static", 28, (0.676173, 0.658129)),
        ("static", 50, (0.503529, 0.480908)),
    ],
)
def test_the_device_has_the_reference_witness(noise, t2_star, expected, each_route):
    assert xi(DEVICE, noise, t2_star, 2.8) == pytest.approx(expected, abs=5e-7)


@each_noise
@pytest.mark.parametrize("t2_star", [56, 56 - 1e-9])
def test_t2_star_of_twice_t1_is_loss_limited(noise, t2_star):
    assert xi(DEVICE, noise, t2_star, 2.8) == pytest.approx((0.4907556, 0.4677984), abs=5e-8)
    for eta, corr in [(0, 19.0862), (0.4, 20.8099), (0.6, 21.9430), (0.8, 22.9427), (1, 23.7832)]:
        assert crosses_at(replace(DEVICE, eta=eta), noise, t2_star, (19.0862, corr))


# Independent solutions


@each_noise
@pytest.mark.parametrize("state", [CUBIC, QUARTIC], ids=["cubic", "quartic"])
def test_the_unconditional_variance_is_the_master_equations(state, noise, monkeypatch):
    qutip = pytest.importorskip("qutip")
    cutoff, t2_star, times = 70, 1.4, np.array([0, 0.1, 0.4])
    a = qutip.destroy(cutoff)
    q, p, number = (a + a.dag()) / np.sqrt(2), (a - a.dag()) / (1j * np.sqrt(2)), a.dag() * a
    squeeze = qutip.squeeze(cutoff, -state.squeezing_db * np.log(10) / 20)  # positive squeezes Q
    prepare = (-1j * state.z0 * q**state.degree / state.degree).expm() * squeeze
    rho = prepare * qutip.thermal_dm(cutoff, state.n_input) * prepare.dag()

    loss = [np.sqrt(1 + state.n_th) * a, np.sqrt(state.n_th) * a.dag()]
    if noise == "white":
        shots = [(0.0, 1.0, [*loss, np.sqrt(2 * gamma(state, t2_star)) * number])]
    else:
        shots = [(*node, loss) for node in zip(*detunings(state, t2_star, 10), strict=True)]
    options = {"atol": 1e-13, "rtol": 1e-10, "nsteps": 100_000}
    runs = [
        (weight, qutip.mesolve(delta * number, rho, times, c_ops=jumps, options=options).states)
        for delta, weight, jumps in shots
    ]
    expected = [
        qutip.variance(
            p + coefficient(state, time) * q ** (state.degree - 1),
            sum(weight * states[i] for weight, states in runs),
        ).real
        for i, time in enumerate(times)
    ]
    for route in ROUTES:
        take(route, monkeypatch)
        assert variances(state, noise, t2_star, times)[0] == pytest.approx(expected, rel=1e-7)


@cache
def ito_operators(order):
    """The monomials of (q, p, q̂, q̂₀), and the matrices of xⱼ∂ᵢ and ½∂ᵢ∂ⱼ on their moments."""
    index = {monomial: row for row, monomial in enumerate(monomials(range(4), order))}
    drift, diffusion = np.zeros((2, 4, 4, len(index), len(index)))
    for monomial, row in index.items():
        for i, j in np.ndindex(4, 4):
            slope = Polynomial({monomial: 1.0}).derivative(i)
            for source, rate in slope * Polynomial.variable(j):
                drift[i, j, row, index[source]] = rate
            for source, rate in slope.derivative(j):
                diffusion[i, j, row, index[source]] = rate / 2
    return index, drift, diffusion


@cache
def integrated_variances(state, noise, t2_star, time):
    """Both variances at t1 = 1, by integrating the Kalman filter and all moments numerically."""
    r, c, bath = state.degree - 1, np.sqrt(2 * state.eta), state.n_th + 0.5
    index, drift, diffusion = ito_operators(2 * r)
    rotation = drift[0, 1] - drift[1, 0]
    white = noise == "white"
    deltas, weights = (np.zeros(1), np.ones(1)) if white else detunings(state, t2_star, 24)
    dephasing = gamma(state, t2_star) * white * rotation @ rotation

    def slope(_, y):
        (now, cross, _), moments = y[:3], y[3:].reshape(len(index), -1)
        gain = c * np.array([0, 0, now - 0.5, cross])
        a = np.diag([-0.5, -0.5, -0.5, 0]) + c * np.outer(gain, [1, 0, -1, 0])
        shared = np.outer(gain, [-c / 2, 0, 0, 0])
        d = np.diag([bath, bath, 0, 0]) + np.outer(gain, gain) + shared + shared.T
        generator = np.tensordot(a, drift) + np.tensordot(d, diffusion) + dephasing
        riccati = [bath - now - gain[2] ** 2, -cross / 2 - gain[2] * gain[3], -(gain[3] ** 2)]
        return np.append(riccati, generator @ moments + rotation @ moments * deltas)

    gate = gate_moments(state)
    start = [0 if {2, 3} & set(m) else gate(m.count(0), m.count(1)) for m in index]
    start = np.append([state.variance_q] * 3, np.repeat(start, len(deltas)))
    end = solve_ivp(slope, (0, time), start, method="DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    moments = dict(zip(index, end[3:].reshape(len(index), -1) @ weights, strict=True))

    def filtered_power(estimate, variance):
        return gaussian_moments([Polynomial.variable(estimate)], [[variance]])((0,) * r)

    z, z_then = float(coefficient(state, time)), state.z0 * np.exp(-time / 2)
    nullifier = Polynomial({(1,): 1.0, (0,) * r: z})
    mu = z * filtered_power(2, end[0]) - z_then * filtered_power(3, end[2])
    return [
        (n * n).average(moments.get) - n.average(moments.get) ** 2
        for n in (nullifier, nullifier - mu)
    ]


@each_noise
@pytest.mark.parametrize(
    "state", [CUBIC, replace(CUBIC, eta=1, n_th=0, z0=-1), QUARTIC, replace(QUARTIC, degree=5)]
)
def test_both_variances_are_those_of_a_numerically_integrated_filter(state, noise, each_route):
    expected = integrated_variances(state, noise, t2_star=1.5, time=0.6)
    assert np.ravel(variances(state, noise, 1.5, [0.6])) == pytest.approx(expected, rel=1e-9)


@each_noise
def test_a_twelfth_degree_state_starts_at_the_inputs_variance_and_keeps_its_digits(noise):
    """To first order in t, the bath's kicks to q reach N through its slope r·z₀·q^(r−1)."""
    state, time = replace(DEVICE, degree=12, t1=1), 1e-13
    slope_squared = (11 * 0.33) ** 2 * prod(range(1, 20, 2)) * (0.524 * 10**0.53) ** 10
    expected = 0.524 * 10**-0.53 + np.array([0, time]) * 0.524 * slope_squared
    assert variances(state, noise, 2, [0, time])[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("degree", [3, 4, 7, 12])
def test_the_gates_momentum_moments_are_the_wavefunctions(degree):
    """⟨Pᵏψ|Pᵏψ⟩ in exact arithmetic, for ψ = exp(−q²/4 − i z₀q^d/d), whose Q has variance 1."""
    z0, r = Fraction(1, 64), degree - 1
    state = Device(1, 10 * np.log10(2), float(z0), degree, 1, 0, 0)
    q, force = Polynomial({(0,): Fraction(1, 2)}), Polynomial({(0,) * r: z0})
    real, imaginary, minus = Polynomial.of(Fraction(1)), Polynomial(), Fraction(-1)
    for k in range(1, r + 1):
        real, imaginary = (
            real.derivative(0) + minus * q * real + force * imaginary,
            imaginary.derivative(0) + minus * (q * imaginary + force * real),
        )
        density = real * real + imaginary * imaginary
        exact = sum(a * prod(range(1, len(m), 2)) for m, a in density if len(m) % 2 == 0)
        assert gate_moments(state)(0, 2 * k) == pytest.approx(float(exact), rel=1e-11)


@each_noise
@pytest.mark.parametrize("device", [CUBIC, QUARTIC, replace(QUARTIC, degree=5, z0=0.02)])
@pytest.mark.parametrize("witness", ["fixed", "best"])
def test_the_closed_forms_give_the_labs_shear_and_best_witness(device, noise, witness, monkeypatch):
    keys = dict(device.model(noise, 1.5), nullifiers={"N": f"0.3*Q^{device.degree - 1} - 2*P"})
    take("stepped", monkeypatch)
    stepped = cmm.exact(cmm.Model(**keys), 0.6, save=3, feedforward="shear", witness=witness)
    take("closed form", monkeypatch)
    closed = cmm.exact(cmm.Model(**keys), 0.6, save=3, feedforward="shear", witness=witness)
    assert closed.routes == "closed_form" != stepped.routes
    closed, stepped = closed.drop_vars("route"), stepped.drop_vars("route")
    for name in stepped:
        np.testing.assert_allclose(closed[name], stepped[name], rtol=1e-8, atol=1e-10)


# Convergence


def gauss_legendre_panels(width, order):
    """Brute force: ten nodes to each period of the fastest oscillation, out to 9σ."""
    nodes, weights = roots_legendre(30)
    edges = np.linspace(-9 * width, 9 * width, int(order * width) + 5)
    half = (edges[1] - edges[0]) / 2
    x = (edges[:-1, None] + half * (1 + nodes)).ravel()
    density = np.exp(-((x / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
    return Nodes(x, x, half * np.resize(weights, len(x)) * density)


@pytest.mark.parametrize(
    ("degree", "t2_star"),
    [(3, 50), (3, 2.8), (3, 0.75), (3, 0.73), (3, 0.1), (3, 0.01), (4, 0.1), (7, 0.5), (12, 28)],
)
def test_the_average_over_detunings_is_that_of_brute_force(
    degree, t2_star, monkeypatch, closed_form
):
    state = replace(DEVICE, degree=degree)
    found = np.subtract(*variances(state, "static", t2_star, [0.01, 42]))
    monkeypatch.setattr(static, "gaussian_nodes", gauss_legendre_panels)
    expected = np.subtract(*variances(state, "static", t2_star, [0.01, 42]))
    assert found == pytest.approx(expected, rel=1e-8, abs=0)


@each_noise
@pytest.mark.parametrize("t2_star", [0.1, 0.01, 0.001])
def test_strong_noise_leaves_a_state_with_no_phase(noise, t2_star):
    """With no phase, ⟨q²ᵏ⟩ = C(2k, k)/4ᵏ · ⟨(q² + p²)ᵏ⟩, and odd moments vanish."""
    gate, decay = gate_moments(DEVICE), np.exp(-1.5)
    bath = 0.524 * (1 - decay)
    second, fourth = (
        factorial(2 * k) / (2**k * factorial(k)) ** 2 * decay**k
        * sum(comb(k, j) * gate(2 * j, 2 * (k - j)) for j in range(k + 1))
        for k in (1, 2)
    )  # fmt: skip
    of_square = fourth - second**2 + 4 * second * bath + 2 * bath**2
    expected = second + bath + coefficient(DEVICE, 42) ** 2 * of_square
    assert variances(DEVICE, noise, t2_star, [42])[0] == pytest.approx([expected], rel=1e-11)


def test_marching_through_stiff_noise_agrees_with_squaring(monkeypatch):
    state, times = replace(DEVICE, degree=5), [0, 1e-6, 3, 42]
    squared = variances(state, "white", 0.1, times)[1]
    monkeypatch.setattr(flow, "MOST_DENSE", 0)
    assert variances(state, "white", 0.1, times)[1] == pytest.approx(squared, rel=1e-10)


@each_noise
def test_a_value_does_not_depend_on_the_other_times(noise):
    times = np.linspace(0, 42, 151)
    curve = np.array(variances(DEVICE, noise, 0.5, times))
    for i in (0, 1, 128, 129, 150):
        alone = np.ravel(variances(DEVICE, noise, 0.5, times[[i]]))
        assert alone == pytest.approx(curve[:, i], rel=1e-12)


# Lifetimes, and the T2* that keeps their extension


@each_noise
@pytest.mark.parametrize(("degree", "z0"), [(3, 0.33), (4, -0.1), (7, 1e-3)])
def test_the_witness_is_one_at_each_lifetime(noise, degree, z0):
    device = replace(DEVICE, degree=degree, z0=z0)
    data = projected(device, noise, 10)
    for which, lifetime in enumerate([data.lifetime_unc_exact, data.lifetime_corr_exact]):
        assert xi(device, noise, 10, lifetime.item())[which] == pytest.approx(1, rel=1e-10)


@each_noise
@pytest.mark.parametrize("device", [DEVICE, replace(DEVICE, degree=4, z0=-0.1, eta=0.4)])
def test_the_t2_star_needed_keeps_its_fraction_and_longer_ones_keep_more(device, noise):
    needed = projected(device, noise, 56).t2_star_needed.values
    t2_stars = np.linspace(needed, 56, 8)
    found = extensions(device, noise, t2_stars.ravel()[:-1])
    kept = np.append(found, found[-1]).reshape(8, 2) / found[-1]
    assert kept[0] == pytest.approx([0.5, 0.9], rel=1e-8)
    assert (kept[1:] > [0.5, 0.9]).all()


def test_the_t2_star_needed_lies_past_a_rise_in_the_extension():
    device = Device(t1=1, squeezing_db=1.9, z0=0.361, degree=3, eta=0.05, n_th=0, n_input=0)
    needed = projected(device, "white", 2).t2_star_needed.sel(kept=0.9).item()
    longer = extensions(device, "white", np.linspace(needed, 2, 20))
    longer /= longer[-1]
    assert longer[0] == pytest.approx(0.9, rel=1e-8)
    assert min(longer[1:]) > 0.9 and max(longer) > 1.01


@each_noise
def test_there_is_no_extension_to_keep_without_a_record_or_a_lifetime(noise):
    hot = projected(replace(DEVICE, n_input=5), noise, 10)
    assert (hot.lifetime_unc_exact, hot.lifetime_corr_exact) == (0, 0)
    for data in (hot, projected(replace(DEVICE, eta=0), noise, 10)):
        assert np.isnan(data.t2_star_needed).values.tolist() == [True, True]


@each_noise
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_results_do_not_depend_on_the_unit_of_time(noise, unit, each_route):
    def results(unit):
        times = np.array([0, 0.3, 4.2]) * unit
        return np.ravel(variances(replace(DEVICE, t1=28 * unit), noise, 2.8 * unit, times))

    assert results(unit) == pytest.approx(results(1), rel=1e-10)


@pytest.mark.parametrize(
    ("changes", "t2_star"),
    [({}, 1e-7), ({"degree": 12, "squeezing_db": 20}, 10), ({"squeezing_db": 100}, 56)],
    ids=["too stiff", "overflow", "rounding"],
)
def test_what_cannot_be_computed_is_withheld(changes, t2_star, closed_form):
    with pytest.warns(RuntimeWarning, match="NaN"):
        data = cmm.exact(replace(DEVICE, **changes).model("white", t2_star), 42, save=2)
    assert np.isnan(data.variance_corr[-1]) and np.isinf(data.series_error[-1])
