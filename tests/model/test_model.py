import pickle

import numpy as np
import pytest
from example_models import driven_gate

import cmm

GOOD = "modes: [{kappa: 1}]\nobservables: {P: P}\n"
BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.yaml").write_text(text, encoding)
        return cmm.load_model(tmp_path / "model.yaml")

    return load


def test_the_per_mode_keys_make_a_displaced_squeezed_thermal_state(load):
    model = load("""
        parameters: {n: 0.25, phase: 0.5}
        modes:
          - {kappa: 1e-3, squeezing_db: 010, n_input: n, alpha: 2*exp(1j*pi*phase) + 1}
        nullifiers: {no: Q, 1: P}
    """)
    start = cmm.simulate(model, 1, 1, steps=1).isel(time=0, trajectory=0)
    assert start.nullifier.values.tolist() == ["no", "1"]
    np.testing.assert_allclose(start.nullifier_mean, [np.sqrt(2), 2 * np.sqrt(2)])
    np.testing.assert_allclose(start.nullifier_covariance, [[7.5, 0], [0, 0.075]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_and_python_give_the_same_model(load, encoding):
    expected = cmm.Model(modes=[cmm.Mode(kappa=1)], observables={"P": "P"})
    assert load("# 28 µs\n" + GOOD, encoding) == expected == pickle.loads(pickle.dumps(expected))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("modes:\n- kappa: 1\n  eta: 80\n", r"line 3: modes\[0\].eta: .*write 80 % as 0.8"),
        ("parameters: {e: 80}\n" + GOOD.replace("1}", "1, eta: e}"), r"line 2: modes\[0\].eta"),
        (GOOD.replace("1}", ".nan}"), "finite"),
        (GOOD.replace("1}", "-1}"), "at least 0"),
        (GOOD.replace("1}", "true}"), "must be a number"),
        (GOOD.replace("1}", "1, n_input: t}"), "cannot depend on t"),
        (GOOD.replace("kappa", "kapa"), "did you mean 'kappa'"),
        (GOOD.replace("kappa: 1", "eta: 1"), "kappa: is required"),
        (GOOD + "hamiltonain: Q", "line 3: .*did you mean 'hamiltonian'"),
        (GOOD + "self: 1", "unknown key"),
        (GOOD + "gate: Q\ngate: Q^2", "line 4: gate: repeats the key of line 3"),
        (GOOD + "hamiltonian: Q^3 + P^2", r"line 3: .*'P\^2' is outside the solvable class"),
        (GOOD + "hamiltonian: Q^2*P", r"'Q\^2\*P' is outside"),
        (GOOD + "hamiltonian:", "line 3: hamiltonian: must be an expression"),
        (GOOD + "gate: [Q^3, Q^4]", "gate: must be an expression"),
        (GOOD + "nullifiers: {N: {P: 1}}", "nullifiers.N: must be an expression"),
        (GOOD + "gate: Q*P", "Q alone"),
        (GOOD + "gate: t*Q", "cannot depend on t"),
        (GOOD + "nullifiers: {N: Q*P}", "linear in the momenta"),
        (GOOD + "parameters: {t: 1}", "cannot name a parameter"),
        (GOOD + "input: {covariance: [[0.5, 0], [0, 0.4999]]}", "uncertainty relation"),
        (GOOD + "input: {covariance: [[1, 0.9], [0.9, 1]]}", "uncertainty relation"),
        (GOOD + "input: {covariance: [[1e7, 0], [0, 0]]}", "uncertainty relation"),
        (GOOD + "input: {covariance: [[1, 0.1], [0, 1]]}", "symmetric"),
        (GOOD + "input: {covariance: [[1]]}", "needs 2 rows"),
        (GOOD + "input: {covariance: [[0.5]], sections: {P: Q, P^2: Q^2}}", "uncertainty"),
        (GOOD + "input: {covariance: [[0.5]], sections: {Q: Q}}", "product of momenta"),
        (GOOD.replace("1}", "1, alpha: 1}") + "input: {covariance: [[1, 0], [0, 1]]}", "keep one"),
        ("modes: [{kappa: 1}]", "observables or nullifiers"),
        ("modes: []\nobservables: {P: P}", "1 to 256 modes"),
        ("modes: {kappa: 1}", "must be a list"),
        (GOOD + "gate: !!python/object/apply:os.getcwd []", "tags"),
        (GOOD + "gate: [", "not valid YAML at line 3"),
        ("", "has none"),
        (BOMB, "aliases"),
        ("a: &a [*a]", "nests"),
        ("a: " + "[" * 1000, "nests"),
    ],
    ids=lambda x: x[-30:],
)
def test_a_bad_file_is_refused_with_its_name_the_place_and_the_cause(load, text, message):
    with pytest.raises(cmm.InputError, match=rf"model\.yaml.*{message}"):
        load(text)


def test_a_covariance_rounded_in_print_is_accepted(load):
    model = load(GOOD + "input: {covariance: [[2.505936, 0], [0, 0.099763]]}")
    assert model.input.covariance[1][1] == 0.099763


def test_an_edited_copy_is_not_run_with_the_originals_numbers():
    model = driven_gate()
    cmm.exact(model, 1)
    copy = model.model_copy(update={"hamiltonian": 0.0, "nullifiers": {"N": "P"}})
    assert cmm.exact(copy, 1).variance_unc[-1] == pytest.approx(0.5 + 0.5 * (10**-0.7 - 1) / np.e)


def test_with_parameters_changes_only_known_ones():
    model = cmm.Model(
        parameters={"k": 1}, modes=[cmm.Mode(kappa="k", alpha=1)], observables={"Q": "Q"}
    )
    assert cmm.exact(model.with_parameters(k=2), 1).expectation_mean[-1] == pytest.approx(
        2**0.5 / np.e
    )
    with pytest.raises(cmm.InputError, match="not a parameter"):
        model.with_parameters(kappa=2)
