"""Single values, sets of keys, and YAML."""

import pydoc
import subprocess
import sys

import numpy as np
import pytest

import cmm
from cmm.checks import (
    EFFICIENCY,
    POSITIVE,
    SEED,
    Count,
    OneOf,
    checked,
    did_you_mean,
    not_zero,
    number,
    optional,
    seed_text,
    several,
    switch,
)
from cmm.checks.document import Document


@pytest.mark.parametrize(
    ("check", "given", "value"),
    [
        (number, "0.5", 0.5),
        (number, " −1E-3 ", -0.001),
        (number, np.float32(0.25), 0.25),
        (number, np.array(2), 2.0),
        (EFFICIENCY, "1", 1.0),
        (Count(2), "2e4", 20_000),
        (Count(2), "010", 10),
        (Count(2, 5), np.int8(5), 5),
        (switch, "false", False),
        (switch, np.True_, True),
        (OneOf("rows", "columns"), np.str_("rows"), "rows"),
        (optional(POSITIVE), None, None),
        (several(number), "1, -2", (1.0, -2.0)),
        (several(number), np.array([1, 2]), (1.0, 2.0)),
        (several(not_zero), 3, (3.0,)),
    ],
)
def test_a_value_is_taken_however_it_is_spelled(check, given, value):
    assert check(given) == value
    assert type(check(given)) is type(value)


@pytest.mark.parametrize(
    ("check", "given", "message"),
    [
        (number, "0,5", "must be a number, such as 0.5 or 1e-3, not '0,5'"),
        (number, "true", "must be a number"),
        (number, "", "not an empty value"),
        (number, 1j, "must be a number"),
        (number, np.timedelta64(2, "ns"), "must be a number"),
        (number, "nan", "must be a finite number"),
        (number, "1e999", "must be a finite number"),
        (number, 10**400, "must be a finite number, not 1.000e\\+400"),
        (POSITIVE, "0", "greater than 0"),
        (EFFICIENCY, "80", "write 80 % as 0.8"),
        (Count(), "1.5", "must be a whole number"),
        (Count(), 1e17, "must be a whole number"),
        (Count(), np.timedelta64(2, "ns"), "must be a whole number"),
        (Count(2), 1, "at least 2, not 1"),
        (Count(2, 5000), 5001, "from 2 to 5,000, not 5001"),
        (switch, "no", "True or False"),
        (switch, 1, "True or False"),
        (OneOf("rows", "columns"), "row", "'rows' or 'columns', not 'row'; did you mean 'rows'"),
        (OneOf("rows", "columns"), np.array(["rows", "rows"]), "'rows' or 'columns'"),
        (several(not_zero), [1, 0], "other than 0"),
        (several(number), [], "empty list"),
    ],
    ids=lambda x: x[:20] if isinstance(x, str) else "",
)
def test_a_bad_value_is_refused_under_its_name(check, given, message):
    with pytest.raises(cmm.InputError, match=f"^x: .*{message}"):
        checked("x", given, check)


def test_a_seed_of_any_length_survives_as_text():
    assert SEED(seed_text(10**5000 + 1)) == 10**5000 + 1


KNOWN = ("kappa", "eta", "n_th", "squeezing_db", "t1_us", "z", "hamiltonian", "Q")


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("kapa", "kappa"),
        ("Kappa", "kappa"),
        ("eat", "eta"),
        ("nth", "n_th"),
        ("squeezing", "squeezing_db"),
        ("T1", "t1_us"),
        ("amiltonian", "hamiltonian"),
        ("q", "Q"),
    ],
)
def test_a_near_miss_is_offered(word, meant):
    assert did_you_mean(word, KNOWN) == f"; did you mean {meant!r}?"


@pytest.mark.parametrize("word", ["theta", "beta", "fock", "x", "n", "duration", ""])
def test_another_word_is_offered_nothing(word):
    assert did_you_mean(word, KNOWN) == did_you_mean(word, ()) == ""


def test_an_unknown_key_that_is_near_none_gets_the_list_alone():
    with pytest.raises(cmm.InputError, match=r"^theta: unknown key\. Those here are kappa, eta"):
        cmm.Mode(kappa=1, theta=0.1)


def test_quoted_numbers_give_the_same_sweep():
    quoted = cmm.sweep(z="0.5", kappa_t=["1", "2e-1"], degree="4", trajectories="0")
    assert quoted.equals(cmm.sweep(z=0.5, kappa_t=[1, 0.2], degree=4, trajectories=0))


@pytest.mark.parametrize("written", ["0123", "2024_050", "1e3", "1.10", "true", "nan"])
def test_a_name_stays_as_it_was_written(written):
    text = f"<<: {{account: {written}}}\nempty:\nseed: 010"
    data = Document("text", names={"account", "empty"}, text=text).data
    assert data == {"account": written, "empty": None, "seed": 10}


@pytest.mark.parametrize("text", ["", "\n\n", "# a comment\n"])
def test_an_empty_model_file_is_called_empty(tmp_path, text):
    (tmp_path / "model.yaml").write_text(text)
    with pytest.raises(cmm.InputError, match=r"model\.yaml: is empty; it must hold `key: value`"):
        cmm.load_model(tmp_path / "model.yaml")


@pytest.mark.parametrize("schema", [cmm.Model, cmm.Mode])
def test_help_shows_each_key_and_nothing_of_pydantics(schema):
    shown = " ".join(pydoc.plain(pydoc.render_doc(schema)).replace(" |", " ").split())
    for key, field in schema.model_fields.items():
        assert f"{key} (" in shown
        assert " ".join(field.description.split()) in shown
    assert "model_dump" not in shown
    assert "Keys:" not in str(schema.model_json_schema())


def test_single_values_are_checked_without_loading_pydantic():
    code = "import sys; from cmm.checks import number; sys.exit('pydantic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
