"""Inputs with photons, against wavefunctions on a grid, the classical record's law and QuTiP."""

import warnings
from functools import cache

import numpy as np
import pytest
from example_models import kept_record, random_model, shot_noise
from scipy.special import eval_hermite, factorial
from scipy.stats import kstest

import cmm
from cmm.model.model import system_of
from cmm.model.recovery import Recovery
from cmm.paper.qutip_trajectories import FockModel
from cmm.solvers.ensembles.step_error import step_errors
from cmm.solvers.exact.routes import choices
from cmm.solvers.trajectories.time_grid import Grid

# Coarse steps are used on purpose here.
pytestmark = pytest.mark.filterwarnings("ignore:.*(time step changes|are wide):RuntimeWarning")

BEST_PAIR = [0.79, 0.61j]
TWELVE = list(np.random.default_rng(12).normal(size=(13, 2)) @ [1, 1j])
MIXED = [[0.4, -0.3j, 0.1], [0.3j, 0.45, 0], [0.1, 0, 0.15]]


def stored(state, gate=0, **mode):
    return cmm.Model(
        modes=[cmm.Mode(kappa=1, fock=state, **mode)],
        gate=gate,
        nullifiers={"N": "P + 0.49*Q^2"},
    )


def driven(state, **mode):
    return cmm.Model(
        modes=[cmm.Mode(**{"kappa": 0.5, "eta": 0.8, "squeezing_db": 3, "fock": state} | mode)],
        hamiltonian="0.1*Q^3",
        observables={"Q": "Q", "P3": "P^3"},
        nullifiers={"N": "P + 0.3*Q^2"},
    )


def with_random_photons(seed, count=1):
    """`random_model`, whose first modes get mixed states of up to three photons."""
    model, rng = random_model(seed), np.random.default_rng([seed, 1])
    modes = []
    for j, mode in enumerate(model.modes):
        keys = {"squeezing_db": rng.uniform(-2, 4), "alpha": complex(*rng.normal(size=2))}
        if (j - seed // 3) % len(model.modes) < count:
            root = rng.normal(size=(5 - len(model.modes), 2, 2)) @ [1, 1j]
            keys["fock"] = root @ root.conj().T
        modes.append(dict(mode) | keys)
    return cmm.Model(**dict(model) | {"modes": modes, "input": None, "observables": {}})


def wavefunction(amplitudes, q):
    amplitudes = np.array(amplitudes) / np.linalg.norm(amplitudes)
    terms = (
        c * eval_hermite(n, q) / np.sqrt(2.0**n * factorial(n)) for n, c in enumerate(amplitudes)
    )
    return sum(terms) * np.exp(-q * q / 2) / np.pi**0.25


def leak(bins, dt):
    """With κ = η = 1 and no drive, the signals are g·q₀ plus noise of covariance 1 − ggᵀ/2."""
    return -np.diff(np.exp(-np.arange(bins + 1) * dt / 2)) * np.sqrt(8 / dt)


# The filter


@pytest.mark.parametrize("amplitudes", [[0, 1], BEST_PAIR, TWELVE, [0] * 16 + [1]])
def test_likelihood_innovations_and_marginal_are_those_of_bayes_rule(amplitudes):
    model, bins, dt = stored(amplitudes), 6, 0.2
    record = kept_record(cmm.simulate(model, bins * dt, 1, steps=bins, keep_record=True))
    y, g = record.current[0, :, 0] * np.sqrt(dt), leak(bins, dt)
    q = np.linspace(-12, 12, 4001)
    prior = np.abs(wavefunction(amplitudes, q)) ** 2 * (q[1] - q[0])

    def likelihood(count):
        """Of the first bins, against shot noise, for each q₀."""
        noise = np.eye(count) - np.outer(g[:count], g[:count]) / 2
        residual = y[:count] - np.outer(q, g[:count])
        distance = (residual @ np.linalg.inv(noise) * residual).sum(axis=1)
        return np.exp((y[:count] @ y[:count] - distance) / 2) / np.sqrt(np.linalg.det(noise))

    innovations = []
    for k in range(bins):
        posterior = prior * likelihood(k) / (prior @ likelihood(k))
        lost = g[:k] @ g[:k] / 2
        means = g[k] * (q - g[:k] @ y[:k] / 2) / (1 - lost)
        mean = posterior @ means
        variance = 1 - g[k] ** 2 / 2 / (1 - lost) + posterior @ (means - mean) ** 2
        innovations.append((y[k] - mean) / np.sqrt(variance))
    ours = cmm.filter_record(model, record).isel(trajectory=0)
    assert ours.log_likelihood == pytest.approx(np.log(prior @ likelihood(bins)), abs=1e-7)
    assert ours.innovation_mean.item() == pytest.approx(np.mean(innovations), abs=1e-7)
    assert ours.innovation_variance.item() == pytest.approx(np.square(innovations).mean(), abs=1e-7)

    marginal = cmm.sections(model, record, q, save=2).marginal[0].values
    np.testing.assert_allclose(marginal[0] * (q[1] - q[0]), prior, atol=1e-10)
    assert marginal[1].sum() * (q[1] - q[0]) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("squeezing_db", [-40, 0])
def test_twelve_photons_keep_their_digits_however_narrow_or_far_out(squeezing_db):
    """A displacement adds a known signal to the record, and changes no variance."""

    def variances(alpha, current):
        mode = cmm.Mode(kappa=1, fock=12, squeezing_db=squeezing_db, alpha=alpha)
        model = cmm.Model(modes=[mode], nullifiers={"Q": "Q", "P": "P"})
        record = cmm.Record(current, 0.002)
        return cmm.filter_record(model, record, save=3).nullifier_variance

    plain = stored(12, squeezing_db=squeezing_db)
    current = cmm.simulate(plain, 0.4, 5, steps=200, keep_record=True).current.values
    signal = leak(200, 0.002) / np.sqrt(0.002)
    moved = variances(30, current + 30 * np.sqrt(2) * signal[:, None])
    np.testing.assert_allclose(moved, variances(0, current), rtol=1e-7)


def test_digits_that_are_lost_between_two_readings_are_not_reported():
    def swapped_back(squeezing_db):
        modes = [
            cmm.Mode(kappa=1e-9, fock=3, squeezing_db=-squeezing_db),
            cmm.Mode(kappa=1e-9, squeezing_db=squeezing_db),
        ]
        model = cmm.Model(modes=modes, hamiltonian="Q1*P2 - Q2*P1", observables={"x": "Q1^2"})
        record = shot_noise(0, 20, np.pi / 20, 1, 2)
        return cmm.filter_record(model, record, save=2).expectation[0, -1].item()

    assert swapped_back(10) == pytest.approx(0.35, rel=1e-3)
    with pytest.raises(cmm.NumericalError, match="rounding has taken the digits"):
        swapped_back(25)


def test_sections_are_averages_at_fixed_q_and_nan_at_a_node():
    record, q = shot_noise(0, 4, 0.01), np.array([-1.0, 0.0, 2.0])
    first = cmm.sections(stored([0, 1], gate="Q^3/3", alpha=0.5j), record, q).section[0, 0]
    mean = np.sqrt(0.5) - q * q
    # One photon has E[p² | q] = 1/2 + 1/(2q²).
    np.testing.assert_allclose(first.sel(momentum="P")[::2], mean[::2])
    np.testing.assert_allclose(first.sel(momentum="P^2")[::2], mean[::2] ** 2 + [1, 0.625])
    assert first[:, 1].isnull().all()


def test_sections_give_back_the_filters_moments():
    model, record, q = (
        driven(MIXED, alpha=1 - 1j),
        shot_noise(1, 20, 0.05),
        np.linspace(-9, 11, 801),
    )
    profile = cmm.sections(model, record, q, order=3, save=3)
    moments = cmm.filter_record(model, record, save=3).expectation
    third = (profile.section.sel(momentum="P^3") * profile.marginal).integrate("q")
    np.testing.assert_allclose(third, moments.sel(observable="P3"), rtol=1e-7)
    mean = (profile.marginal * profile.q).integrate("q")
    np.testing.assert_allclose(mean, moments.sel(observable="Q"), rtol=1e-7)


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
def test_the_live_filter_and_a_simulation_agree_with_the_filtered_record(feedforward):
    model = driven(MIXED)
    run = cmm.simulate(model, 1, 1, steps=50, keep_record=True, feedforward=feedforward)
    whole = cmm.filter_record(model, kept_record(run), save=11, feedforward=feedforward)
    live = cmm.Filter(model, run.dt, feedforward=feedforward)
    assert live.log_likelihood == 0
    live.update(run.current.values.ravel())
    quick = cmm.Filter(model, run.dt, feedforward=feedforward, mean_only=True)
    quick.update(run.current.values.ravel())
    for name in ("nullifier_mean", "nullifier_variance", "expectation"):
        np.testing.assert_allclose(run[name], whole[name], rtol=1e-10)
        np.testing.assert_allclose(getattr(live, name), whole[name][0, -1], rtol=1e-10)
    np.testing.assert_allclose(quick.nullifier_mean, live.nullifier_mean, rtol=1e-10)
    assert live.log_likelihood == pytest.approx(whole.log_likelihood.item())


def two_modes(states, hamiltonian):
    return cmm.Model(
        modes=[
            cmm.Mode(kappa=1, fock=states[0], alpha=0.2j),
            cmm.Mode(kappa=0.6, fock=states[1], squeezing_db=0.5),
        ],
        hamiltonian=hamiltonian,
        observables={"Q2": "Q2", "P1": "P1", "mixed": "Q1*Q2*P1", "both": "P1*P2"},
        nullifiers={"N": "P2 + 0.1*Q1^2"},
    )


# A model of its first state, that state, and QuTiP's cutoff.
AGAINST_QUTIP = {
    "superposition": (lambda s: driven(s, alpha=0.3 + 0.2j, n_th=0.1), [0.5, 0.4j, -0.6, 0.3j], 45),
    "mixed state": (lambda s: stored(s, gate="0.05*Q^3", eta=0.7, squeezing_db=-2), MIXED, 30),
    "coupled by G": (lambda s: two_modes([s, None], "0.5*Q1*P2 - 0.3*Q2*P1"), BEST_PAIR, 14),
    "coupled by F": (lambda s: two_modes([s, 1], "0.05*Q1^2*Q2 + 0.2*Q1*Q2"), BEST_PAIR, 16),
}


@cache
def qutip_trajectory(name):
    """The current in 300 bins of 0.001, and the moments at their edges."""
    qutip = pytest.importorskip("qutip")
    model_of, state, cutoff = AGAINST_QUTIP[name]
    fock = FockModel(model_of(state), cutoff)
    if fock.system.modes == 1:
        noise = np.random.default_rng(0).normal(scale=0.01, size=(3000, 1))
        run = fock.trajectory(noise, 1e-4, every=10)
        return {key: values.values for key, values in run.items()}
    # Two modes stay pure, and a ket is far cheaper than a density matrix.
    nullifier = fock.operator(fock.system.nullifiers["N"])(0)
    operators = [fock.operator(x)(0) for x in fock.system.observables.values()]
    run = qutip.ssesolve(
        fock.operator(fock.system.hamiltonian),
        fock.state.eigenstates()[1][-1],
        np.linspace(0, 0.3, 3001),
        fock.channels[0],
        e_ops=[*operators, nullifier, nullifier**2],
        ntraj=1,
        seeds=0,
        options={"method": "platen", "dt": 1e-4, "store_measurement": "start", "progress_bar": ""},
    )
    *observables, mean, square = np.real(run.expect)[:, ::10, None]
    return {
        "current": run.measurement[0].real.T.reshape(300, 10, 2).mean(axis=1),
        "expectation": np.hstack(observables),
        "nullifier_mean": mean,
        "nullifier_variance": square - mean**2,
    }


@pytest.mark.parametrize("name", AGAINST_QUTIP)
def test_both_integrators_follow_qutip_and_the_conjugate_state_does_not(name):
    (model_of, state, _), theirs = AGAINST_QUTIP[name], qutip_trajectory(name)

    def difference(state, **options):
        ours = cmm.filter_record(model_of(state), cmm.Record(theirs["current"], 1e-3), **options)
        return max(
            (abs(ours[key][0] - theirs[key]) / abs(theirs[key]).max(axis=0).clip(1)).max()
            for key in ours.keys() & {"expectation", "nullifier_mean", "nullifier_variance"}
        )

    assert difference(state) < 5e-4
    assert difference(state, integrator="euler") < 3e-2
    assert difference(np.conj(state)) > 0.1


@pytest.mark.parametrize("state", [0, [1], "n", [1, "n"]])
def test_the_vacuum_gives_the_gaussian_values(state):
    """Where it depends on a parameter, it takes the path of the states with photons."""
    plain, record = driven(None, alpha=0.5), shot_noise(0, 40, 0.02)
    modes = [dict(plain.modes[0]) | {"fock": state}]
    vacuum = cmm.Model(**dict(plain) | {"parameters": {"n": 0}, "modes": modes})
    for run in (
        lambda model: cmm.filter_record(model, record, feedforward="shear"),
        lambda model: cmm.exact(model, 1, feedforward="shear", witness="best"),
    ):
        ours, gaussian = run(vacuum), run(plain)
        for name in gaussian:
            np.testing.assert_allclose(ours[name], gaussian[name], rtol=1e-9, atol=1e-11)


# Simulation


@pytest.mark.parametrize(("integrator", "steps"), [("splitting", 3), ("euler", 400)])
def test_simulated_records_have_the_law_of_the_light_that_leaks_out(integrator, steps):
    """Summed with the weights g, a record is the input's Q, attenuated, plus vacuum noise."""
    amplitudes, g = [0.3, 0.2, 0.9j, 0.4], leak(steps, 1.2 / steps)
    run = cmm.simulate(
        stored(amplitudes),
        1.2,
        20_000,
        steps=steps,
        save=2,
        keep_record=True,
        integrator=integrator,
    )
    sums = run.current.values[..., 0] @ g * np.sqrt(run.dt) / (g @ g)
    q = np.linspace(-9, 9, 1801)
    blur = np.exp(-q * q / 2 / (1 / (g @ g) - 0.5))
    density = np.convolve(np.abs(wavefunction(amplitudes, q)) ** 2, blur, "same")
    cumulative = (np.cumsum(density) - density / 2) / density.sum()
    assert kstest(sums, lambda x: np.interp(x, q, cumulative)).pvalue > 1e-3


def test_trajectories_depend_neither_on_the_cores_nor_on_their_number():
    few, many, shared = (
        cmm.simulate(driven(MIXED), 1, count, steps=5, seed=3, save=400, cores=cores)
        for count, cores in ((4096 + 256, 1), (140_000, 1), (140_000, 2))
    )
    assert many.identical(shared)
    np.testing.assert_array_equal(few.nullifier_mean, many.nullifier_mean[: 4096 + 256])


@pytest.mark.parametrize(("duration", "steps"), [(0.01, 1), (3, 1), (3, 4), (40, 2), (40, 30)])
@pytest.mark.parametrize("state", [1, 12, TWELVE])
def test_no_conditional_state_breaks_the_uncertainty_relation_at_any_step(state, duration, steps):
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, fock=state, squeezing_db=6)],
        hamiltonian="0.2*Q^3",
        nullifiers={"N": "P + Q^2", "Q": "Q"},
    )
    variances = cmm.simulate(model, duration, 2000, steps=steps).nullifier_variance
    assert variances.min() > 0
    assert variances.prod("nullifier").min() > 0.25 - 1e-8


def test_step_error_is_what_the_step_adds():
    model, count = driven(BEST_PAIR, kappa=3), 400_000
    run = cmm.simulate(model, 1, count, steps=3, save=2).isel(time=-1)
    added = (run.variance_corr / cmm.exact(model, 1).variance_corr[-1] - 1).item()
    noise = (run.nullifier_variance.std() / run.variance_corr).item() / np.sqrt(count)
    assert abs(added) > 20 * noise
    assert run.step_error.item() == pytest.approx(added, rel=0.3)


@pytest.mark.parametrize(("hamiltonian", "duration"), [("0.1*Q^3", 15), ("0.1*Q^3 - 3*Q*P", 3)])
def test_the_pilot_of_a_long_run_finds_an_error_of_second_order_and_not_noise(
    hamiltonian, duration
):
    system = system_of(cmm.Model(**dict(stored(BEST_PAIR)) | {"hamiltonian": hamiltonian}))
    coarse, fine = (
        np.abs(step_errors(system, Grid.uniform(duration, steps, 11), "splitting")).max(axis=(1, 2))
        for steps in (150, 450)
    )
    np.testing.assert_allclose(coarse / fine, 9, rtol=0.25)


def test_good_records_raise_no_alarm_and_a_missing_photon_does():
    for state in (1, 12, [10] + [0] * 11 + [1]):
        for steps in (10, 200):
            run = cmm.simulate(stored(state), 2, 3000, steps=steps, save=2, keep_record=True)
            with warnings.catch_warnings():
                warnings.simplefilter("error", cmm.RecordWarning)
                warnings.simplefilter("ignore", RuntimeWarning)  # of the wide bins
                judged = cmm.filter_record(stored(state), kept_record(run), save=2)
            assert judged.innovation_variance.mean() == pytest.approx(1, abs=0.02)
    run = cmm.simulate(stored(4), 2, 3000, steps=50, save=2, keep_record=True)
    with pytest.warns(cmm.RecordWarning, match="does not fit"):
        cmm.filter_record(stored(1), kept_record(run), save=2)


# Exact values


@pytest.mark.parametrize(
    ("model", "duration", "name", "expected"),
    [
        (stored(BEST_PAIR, n_th=0.01), 0.2, "xi", [0.8254411, 0.8179373, 0.8137392, 0.8136741]),
        (
            stored(BEST_PAIR, n_th=0.01, eta=0.6),
            0.5,
            "xi",
            [0.9323955, 0.9239064, 0.9227963, 0.9203975],
        ),
        (driven(1), 1, "variance", [0.7061059, 0.6788882, 0.6746995]),
    ],
)
def test_exact_values_are_the_known_ones(model, duration, name, expected):
    options = [{}, {"feedforward": "shear"}, {"feedforward": "shear", "witness": "best"}]
    runs = [cmm.exact(model, duration, **keys) for keys in options[: len(expected) - 1]]
    values = [runs[0][f"{name}_unc"], *(run[f"{name}_corr"] for run in runs)]
    np.testing.assert_allclose([value[-1, 0] for value in values], expected, atol=1.5e-7)


def after_a_beam_splitter(amplitudes, cubicity, time):
    """Var(P + 0.49 Q²) ignored, recentred and sheared, if the lost light's Q is measured."""
    q, x = np.linspace(-12, 12, 1024, endpoint=False), np.linspace(-11, 11, 1500)[:, None]
    kept, lost = np.exp(-time / 2), np.sqrt(-np.expm1(-time))
    first = kept * q + lost * x
    state = wavefunction(amplitudes, first) * wavefunction([1], kept * x - lost * q)
    state = state * np.exp(-1j * cubicity * first**3)
    momenta = 2 * np.pi * np.fft.fftfreq(len(q), q[1] - q[0])
    acted = np.fft.ifft(momenta * np.fft.fft(state)) + 0.49 * q * q * state
    weight = (np.abs(state) ** 2).sum(axis=1)

    def mean(left, right):
        return (left.conj() * right).real.sum(axis=1) / weight

    mu, centre = mean(state, acted), mean(state, q * state)
    variance, spread = mean(acted, acted) - mu**2, mean(q * state, q * state) - centre**2
    sheared = variance - (mean(q * state, acted) - mu * centre) ** 2 / spread
    ignored = variance + (mu - np.average(mu, weights=weight)) ** 2
    return [np.average(values, weights=weight) for values in (ignored, variance, sheared)]


@pytest.mark.parametrize("time", [0.01, 1, 5])
@pytest.mark.parametrize("amplitudes", [[0, 1], BEST_PAIR, TWELVE, [0] * 16 + [1]])
def test_exact_values_are_those_of_a_wavefunction_on_a_grid(amplitudes, time):
    model = stored(amplitudes, gate="-0.1*Q^3")
    plain, sheared = (cmm.exact(model, time, feedforward=f) for f in ("displacement", "shear"))
    ours = [x[-1, 0] for x in (plain.variance_unc, plain.variance_corr, sheared.variance_corr)]
    np.testing.assert_allclose(ours, after_a_beam_splitter(amplitudes, -0.1, time), rtol=1e-8)


def test_without_a_record_nothing_is_recovered_and_after_a_long_time_the_vacuum_is_left():
    for feedforward in ("displacement", "shear"):
        blind = cmm.exact(stored(MIXED, eta=0), 1, feedforward=feedforward)
        np.testing.assert_allclose(blind.recovered, 0, atol=1e-13)
        late = cmm.exact(stored(1, gate="0.1*Q^3"), 400, feedforward=feedforward)
        np.testing.assert_allclose(late.variance_corr[20:], 0.5 + 0.49**2 / 2, rtol=1e-9)


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
@pytest.mark.parametrize("seed", range(6))
def test_ensembles_agree_with_exact_values_on_random_models(seed, feedforward):
    model, count = with_random_photons(seed), 8192
    exact = cmm.exact(model, 0.8, save=2, feedforward=feedforward)
    run = cmm.simulate(model, 0.8, count, steps=80, save=2, seed=seed, feedforward=feedforward)
    variances = run.nullifier_variance[:, -1]
    error = variances.std("trajectory") / np.sqrt(count) + 1e-4 * exact.variance_corr[-1]
    assert (abs(run.variance_corr - exact.variance_corr)[-1] < 4 * error).all()
    assert (exact.variance_unc - exact.variance_corr)[-1].max() > 8 * error.min()


def test_two_modes_with_photons_have_exact_values_only_with_the_record_ignored():
    model, count = with_random_photons(1, count=2), 8192
    exact = cmm.exact(model, 0.8, save=2)
    assert not {"variance_corr", "xi_corr", "recovered", "covariance_corr"} & set(exact)
    assert "more than one mode" in exact.corrected_absent
    run = cmm.simulate(model, 0.8, count, steps=80, save=2).isel(time=-1)
    each = (
        run.nullifier_variance + (run.nullifier_mean - run.nullifier_mean.mean("trajectory")) ** 2
    )
    error = each.std("trajectory") / np.sqrt(count)
    assert (abs(run.variance_unc - exact.variance_unc[-1]) < 4 * error).all()


def test_a_pilot_chooses_the_corrected_witness_when_two_modes_have_photons():
    """The second mode is a spectator, so the exact solution without it knows the answer."""
    alone = stored(BEST_PAIR, gate="-0.2*Q^3", squeezing_db=3)
    both = cmm.Model(
        modes=[*alone.modes, cmm.Mode(kappa=1, fock=1)],
        gate="-0.2*Q1^3",
        nullifiers={"N": "P1 + 0.49*Q1^2"},
    )
    best = {"feedforward": "shear", "witness": "best"}
    exact = cmm.exact(alone, 1, **best)
    ours = choices(system_of(both), exact.time.values, Recovery(**best))
    np.testing.assert_allclose(0.49 * ours["factor_unc"], exact.z_unc, rtol=1e-9)
    np.testing.assert_allclose(0.49 * ours["factor_corr"], exact.z_corr, rtol=0.02)
    assert abs(exact.z_corr / exact.z_unc - 1).max() > 0.1
    with pytest.warns(RuntimeWarning, match="exact corrected values are absent"):
        swept = cmm.sweep(model=both, duration=1, trajectories=200, **best)
    assert swept.z_corr.item() == pytest.approx(exact.z_corr[-1].item(), rel=0.02)


def test_the_record_is_ignored_exactly_for_any_number_of_modes_with_photons():
    """In a chain of the gates QⱼQⱼ₊₁, a nullifier is its mode's momentum before them."""
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, fock=1)] * 30,
        gate=" + ".join(f"Q{j}*Q{j + 1}" for j in range(1, 30)),
        nullifiers={"N": "P15 + Q14 + Q16", "P": "P15"},
    )
    exact = cmm.exact(model, 1)
    np.testing.assert_allclose(exact.variance_unc[:, 0], 1.5)  # as is the vacuum's
    np.testing.assert_allclose(exact.variance_unc[:, 1], 0.5 + 4 * np.exp(-exact.time))
    with pytest.raises(cmm.InputError, match="give fewer photons"):
        cmm.simulate(model, 1, 10)
