"""Many points at once give what each gives alone."""

import numpy as np
import pytest

import cmm
from cmm.model.reader import among, batches
from cmm.model.recovery import Recovery
from cmm.solvers.exact.routes import statistics_at

VALUES = {"g": 0.3, "eta": 0.8, "db": 4.0, "on": 0.2, "w": 2.0, "n": 3.0, "x": 0.0, "d": 0.0}


def model(**keys):
    return cmm.Model(
        **{
            "parameters": VALUES,
            "modes": [cmm.Mode(kappa=1, eta="eta", squeezing_db="db", alpha="x + 0.1j")],
            "hamiltonian": "g*pulse(on, 0.7)*Q^n + 0.2*sin(w*t)*Q*P",
            "nullifiers": {"N": "P + sqrt(g)*exp(t/2)*Q^(n-1)"},
        }
        | keys
    )


def columns(count):
    rng = np.random.default_rng(1)
    choices = {
        "g": [0, 0.1, 0.3],
        "eta": [0, 0.5, 1],
        "on": [0, 0.3, 0.7],
        "n": [3, 4],
        "x": [0, 1],
    }
    drawn = {name: rng.choice(values, count).astype(float) for name, values in choices.items()}
    return drawn | {"db": rng.uniform(0, 6, count), "d": rng.choice([0, 0.002, 0.01], count)}


JOINT = {
    "modes": [cmm.Mode(kappa=1, eta="eta")],
    "input": {"covariance": [[1, "x/4"], ["x/4", "1 + db"]]},
}


@pytest.mark.parametrize(
    ("keys", "count"),
    [({}, 150), (JOINT, 40), ({"imperfections": {"detuning": "d", "delay": "20*d"}}, 12)],
    ids=["product", "joint", "imperfect"],
)
def test_a_points_bits_depend_on_that_point_alone(keys, count):
    own, parameters, recovery = model(**keys), columns(count), Recovery("shear", "best")
    times = np.outer(np.random.default_rng(2).uniform(0.5, 1, count), [0, 0.5, 1])
    together = statistics_at(own, parameters, times, recovery)
    for i in range(0, count, count // 6):
        fixed = own.with_parameters(**{name: column[i] for name, column in parameters.items()})
        alone = cmm.exact(fixed, times[i, -1], save=2, feedforward="shear", witness="best")
        for name, values in together.items():
            if "imperfections" not in keys or name == "variance_unc":
                np.testing.assert_allclose(values[i, -1], alone[name][-1], rtol=1e-6 * bool(keys))
        for name, values in statistics_at(fixed, {}, times[[i]], recovery).items():
            np.testing.assert_array_equal(values[0], together[name][i])


def test_points_that_were_parsed_before_give_the_same_bits_in_any_order():
    parameters, rows = columns(40), np.random.default_rng(3).integers(0, 40, 60)
    parameters["eta"][rows[0]] = 1.5
    parsed = list(batches(model(), parameters, 40, strict=False))
    assert 1 < len(parsed) < 39
    times = np.linspace(0.5, 1, 60)[:, None]
    found = statistics_at(model(), {}, times, strict=False, parsed=among(parsed, rows))
    chosen = {name: column[rows] for name, column in parameters.items()}
    for name, values in statistics_at(model(), chosen, times, strict=False).items():
        np.testing.assert_array_equal(found[name], values)
    assert np.isnan(found["variance_corr"]).any(axis=(1, 2)).tolist() == list(rows == rows[0])


def test_many_lanes_of_one_family_each_take_their_own_steps():
    kappa = np.geomspace(0.01, 300, 200)
    own = cmm.Model(
        parameters={"k": 1}, modes=[cmm.Mode(kappa="k", n_input=3)], nullifiers={"N": "P"}
    )
    times = np.tile([0.003, 0.1, 1.0], (200, 1))
    found = statistics_at(own, {"k": kappa}, times)["variance_unc"][..., 0]
    np.testing.assert_allclose(found, 0.5 + 3 * np.exp(-kappa[:, None] * times), rtol=1e-11)
    alone = statistics_at(own, {"k": kappa[[77]]}, times[:1])["variance_unc"][0, :, 0]
    np.testing.assert_array_equal(alone, found[77])


@pytest.mark.parametrize(
    ("bad", "error"),
    [
        ({"eta": 1.5}, cmm.InputError),
        ({"g": -1.0}, cmm.InputError),
        ({"on": 0.9}, cmm.InputError),
        ({"n": 2.5}, cmm.InputError),
        ({"g": 1e200}, cmm.NumericalError),
    ],
    ids=str,
)
def test_a_bad_point_is_an_error_or_else_nan_beside_good_ones(bad, error):
    parameters = {name: np.array([VALUES[name], x, VALUES[name]]) for name, x in bad.items()}
    with pytest.raises(error):
        statistics_at(model(), parameters, np.ones((3, 1)))
    found = statistics_at(model(), parameters, np.ones((3, 1)), strict=False)["xi_corr"].ravel()
    good = cmm.exact(model(), 1.0, save=2).xi_corr[-1].item()
    np.testing.assert_array_equal(found, [good, np.nan, good])
    only_bad = {name: column[1:2] for name, column in parameters.items()}
    assert np.isnan(
        statistics_at(model(), only_bad, np.ones((1, 1)), strict=False)["xi_corr"]
    ).all()
