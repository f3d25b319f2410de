from dataclasses import replace
from pathlib import Path

import pytest

from cmm.jobs import staleness
from cmm.jobs.staleness import PREVIOUS, Receipt, Stamp, is_current
from cmm.runtime.digests import logic_digest, logic_of, source_digest, source_files
from cmm.runtime.files import write_text

SOURCE = '''
"""A module."""
def f(x: float, y=2) -> float:
    """Its docstring."""
    key = Field(1, label="the label")  # a comment
    if x < 0:
        raise InputError(f"{x} is negative")
    warnings.warn("take care")
    comment = f"xi is NaN for {name}" + " and more"
    model = Model(gate=f"{z} * Q^3 + gamma * t", names="low high".split())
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
        ("xi is NaN for {name}", "{name!r} has no bound, so {x:g} says nothing"),
        (" and more", ", among others"),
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
        ("gamma * t", "gamma / t"),
        ("low high", "high low"),
        ("    warnings", "        warnings"),
    ],
)
def test_any_other_edit_is_a_change(edit):
    assert logic_of(SOURCE.replace(*edit)) != logic_of(SOURCE)


def test_a_label_is_a_change_to_a_figure():
    assert logic_of(SOURCE.replace("the label", "x"), wording=True) != logic_of(
        SOURCE, wording=True
    )


@pytest.mark.parametrize("pattern", ["engine", "engine.py"])
def test_a_pattern_that_matches_nothing_is_an_error(pattern):
    with pytest.raises(FileNotFoundError, match="engine"):
        source_digest("model", pattern)


def test_the_numerical_code_is_the_solvers_and_all_below_them_and_no_figure():
    folders = {path.parent.name for path in source_files(*staleness.NUMERICAL_CODE)}
    assert {"model", "compiler", "hierarchy", "solvers", "exact", "calculations"} <= folders
    assert not folders & {"plots", "cli", "jobs", "studies"}


def test_the_text_of_generated_code_counts_though_it_reads_like_words(tmp_path, monkeypatch):
    monkeypatch.setattr("cmm.runtime.digests.PACKAGE", tmp_path)
    monkeypatch.setattr("cmm.runtime.digests._WRITES_CODE", tmp_path / "compiler")
    hashes = set()
    for instruction in ("fmul double", "fadd double"):
        write_text(f"LINE = {instruction!r}", tmp_path / "compiler/ir.py")
        hashes.add(logic_digest("compiler"))
    assert len(hashes) == 2


def made(path, text="made", recipe="a", study="sweeps/s"):
    with (stamp := Stamp((path,), recipe, study)).signing():
        write_text(text, path)
    return stamp


def set_aside(*paths, study="sweeps/s"):
    return staleness.set_aside(dict.fromkeys(map(str, paths), study))


def test_a_result_is_current_only_with_its_own_recipe_and_bytes():
    stamp = made("results/sweeps/s.nc")
    assert is_current("results/sweeps/s.nc", "a") and not is_current("results/sweeps/s.nc", "b")
    Path("results/sweeps/s.nc").write_text("mad")
    stamp.accept()
    assert not is_current("results/sweeps/s.nc", "a")


def test_a_file_that_touch_has_adopted_is_current_and_still_never_removed():
    (path := Path("results/figures/s.png")).parent.mkdir(parents=True)
    path.write_text("mine")
    for recipe in "ab":
        Stamp((str(path),), recipe, "sweeps/s").accept()
        assert is_current(str(path), recipe)
    assert staleness.files_of("sweeps/s", "results") == []
    assert "is not known to be cmm's" in set_aside(path)[0]
    made(str(path))
    staleness.clear_previous(["sweeps/s"])
    assert [kept.read_text() for kept in (PREVIOUS / "figures").iterdir()] == ["mine"]


def test_an_old_result_is_kept_until_it_is_replaced():
    made("results/sweeps/s.nc", "old")
    assert set_aside("results/sweeps/s.nc") == []
    assert staleness.clear_previous([]) == ["results/previous/sweeps/s.nc"]
    assert (PREVIOUS / "sweeps/s.nc").read_text() == "old"
    made("results/sweeps/s.nc", "new")
    assert staleness.clear_previous([]) == [] and not PREVIOUS.exists()


def test_a_file_that_the_user_made_or_changed_is_never_removed():
    made("results/tables/s.md")
    Path("results/tables/s.md").write_text("my notes")
    Path("results/tables/s.csv").write_text("my table")
    assert len(set_aside("results/tables/s.md", "results/tables/s.csv")) == 2
    made("results/tables/s.md")
    set_aside("results/tables/s.md")
    (PREVIOUS / "tables/s.md").write_text("more notes")
    staleness.clear_previous(["sweeps/s"])
    kept = {path.read_text() for path in (PREVIOUS / "tables").iterdir()}
    assert kept == {"my notes", "my table", "more notes"}


def test_a_study_removes_nothing_of_one_with_its_name_in_another_section():
    made("results/sweeps/s.nc")
    made("results/figures/s_best.png", "the sweep's")
    assert staleness.files_of("budgets/s", "results") == []
    (warning,) = set_aside("results/figures/s_best.png", study="budgets/s")
    assert "belongs to the study sweeps/s" in warning
    made("results/figures/s_best.png", "the budget's", study="budgets/s")
    staleness.clear_previous(["budgets/s"])
    assert (PREVIOUS / "figures/s_best.png.bak").read_text() == "the sweep's"


def test_a_receipt_of_the_last_release_gets_its_section_from_the_dataset():
    paths = ["results/figures/s_xi.png", "results/sweeps/s.nc"]
    for path in paths:
        made(path)
        replace(Receipt.of(path), study="s").write()
    assert sorted(staleness.files_of("sweeps/s", "results")) == paths
    assert staleness.files_of("budgets/s", "results") == []
    assert set_aside(*paths) == []


def test_a_job_that_is_killed_between_two_files_leaves_one_that_cmm_knows():
    paths = ("results/figures/s.png", "results/figures/s.pdf")
    with pytest.raises(SystemExit), Stamp(paths, "a", "sweeps/s").signing():
        write_text("drawn", paths[0])
        raise SystemExit
    assert set_aside(*paths) == [] and (PREVIOUS / "figures/s.png").exists()
