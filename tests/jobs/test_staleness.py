from pathlib import Path

import pytest

from cmm.jobs import staleness
from cmm.jobs.staleness import PREVIOUS, Stamp
from cmm.runtime.digests import logic_of, source_digest, source_files

SOURCE = '''
"""A module."""
def f(x: float, y=2) -> float:
    """Its docstring."""
    key = Field(1, label="the label")  # a comment
    if x < 0:
        raise InputError(f"{x} is negative")
    warnings.warn("take care")
    return table["name"] * x + y
'''


@pytest.mark.parametrize(
    "edit",
    [
        ("Its docstring", "Other words"),
        ('    """Its docstring."""\n', ""),
        ("a comment", "another"),
        ("{x} is negative", "x is {x:g}, below 0"),
        ("take care", "mind"),
        ("the label", "a label"),
        ("x: float", "x"),
        ("* x + y", "* x + (\n        y\n    )"),
    ],
)
def test_wording_and_layout_are_no_change_to_the_numerical_code(edit):
    assert edit[0] in SOURCE
    assert logic_of(SOURCE.replace(*edit)) == logic_of(SOURCE)


@pytest.mark.parametrize(
    "edit",
    [
        ("y=2", "y=2.0"),
        ("x < 0", "x <= 0"),
        ('"name"', '"other"'),
        ("* x + y", "* (x + y)"),
        ("Field(1", "Field(0"),
        ("    warnings", "        warnings"),
    ],
)
def test_any_other_edit_is_a_change(edit):
    assert logic_of(SOURCE.replace(*edit)) != logic_of(SOURCE)


def test_a_label_is_a_change_to_a_figure():
    assert logic_of(SOURCE.replace("the label", "x"), labels=True) != logic_of(SOURCE, labels=True)


@pytest.mark.parametrize("pattern", ["engine/*.py", "!engine/*.py"])
def test_a_pattern_that_matches_nothing_is_an_error(pattern):
    with pytest.raises(FileNotFoundError, match="engine"):
        source_digest("model/*.py", pattern)


def test_the_numerical_code_is_the_solvers_and_all_below_them_and_no_figure():
    folders = {path.parent.name for path in source_files(*staleness.NUMERICAL_CODE)}
    assert {"model", "compiler", "hierarchy", "solvers", "stored", "studies"} <= folders
    assert not folders & {"plots", "cli", "jobs"}


def made(path, text="made", recipe="a"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    (stamp := Stamp((path,), recipe, "s")).sign()
    return stamp


def test_a_result_is_current_only_with_its_own_recipe_and_bytes():
    stamp = made("results/sweeps/s.nc")
    assert stamp.current and not Stamp(stamp.outputs, "b").current
    Path("results/sweeps/s.nc").write_text("mad")
    stamp.accept()
    assert not stamp.current


def test_a_file_that_touch_has_adopted_is_current_and_still_never_removed():
    (path := Path("results/figures/s.png")).parent.mkdir(parents=True)
    path.write_text("mine")
    for recipe in "ab":
        (stamp := Stamp((str(path),), recipe, "s")).accept()
        assert stamp.current
    assert staleness.files_of("s") == []
    assert "is not known to be cmm's" in staleness.set_aside([str(path)])[0]
    made(str(path))
    staleness.clear_previous(["s"])
    assert [kept.read_text() for kept in (PREVIOUS / "figures").iterdir()] == ["mine"]


def test_an_old_result_is_kept_until_it_is_replaced():
    made("results/sweeps/s.nc", "old")
    assert staleness.set_aside(["results/sweeps/s.nc"]) == []
    assert staleness.clear_previous([]) == ["results/previous/sweeps/s.nc"]
    assert (PREVIOUS / "sweeps/s.nc").read_text() == "old"
    made("results/sweeps/s.nc", "new")
    assert staleness.clear_previous([]) == [] and not PREVIOUS.exists()


def test_a_file_that_the_user_made_or_changed_is_never_removed():
    made("results/tables/s.md")
    Path("results/tables/s.md").write_text("my notes")
    Path("results/tables/s.csv").write_text("my table")
    assert len(staleness.set_aside(["results/tables/s.md", "results/tables/s.csv"])) == 2
    made("results/tables/s.md")
    staleness.set_aside(["results/tables/s.md"])
    (PREVIOUS / "tables/s.md").write_text("more notes")
    staleness.clear_previous(["s"])
    kept = {path.read_text() for path in (PREVIOUS / "tables").iterdir()}
    assert kept == {"my notes", "my table", "more notes"}
