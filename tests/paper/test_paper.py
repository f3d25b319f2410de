import re
from math import nan
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cmm
from cmm.checks.document import Document, load
from cmm.paper import figure3, figure4, figure5, paper_jobs
from cmm.paper.comparisons import comparison_markdown
from cmm.paper.figure3 import Baselines, held_out, residuals
from cmm.paper.quotes import Quote, Quotes, reading

ROOT = Path(__file__).parents[2]
SETUPS = Document(ROOT / "config" / "paper.yaml").data
QUOTES = load(Quotes, ROOT / "config" / "paper_quotes.yaml")
PAGE = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")

# The shipped set-ups at few points besides the quoted ones, and with small ensembles.
FEWER = {
    "course": {"duration": (0.5, 1.0)},
    "baselines": {"training": 500},
    "map": {},
    "cubic": {"eta": (0.5, 1.0)},
    "quartic": {"eta": (0.5, 1.0)},
    "quintic": {"eta": (0.5, 1.0)},
    "triad": {"duration": (0.25,), "parameters": {"efficiency": (0.5, 1.0)}},
    "hardware": {"eta": (0.4, 0.6, 0.8, 1.0)},
}


@pytest.fixture(scope="module")
def studies():
    small = {"trajectories": 1000, "bootstrap": 100}
    return {
        name: paper_jobs.run_study(name, SETUPS[name] | small | keys, 1)
        for name, keys in FEWER.items()
    }


def cells(markdown):
    lines = (line for line in markdown.splitlines() if re.match(r"\| \d", line))
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def quote(value, **keys):
    place = {"figure": "3a", "quantity": "ξ", "study": "cubic", "variable": "xi", "at": {}}
    return Quote(**place | keys, value=value)


# From Wick's theorem on the joint Gaussian path of Q and the record, not from the hierarchy.
@pytest.mark.parametrize(
    ("study", "variable", "at", "expected"),
    [
        ("course", "xi_corr", {"duration": 1, "nullifier": "N"}, "0.6864942"),
        ("baselines", "xi", {"displacement": "linear"}, "1.1328310"),
        ("baselines", "xi", {"displacement": "conditional"}, "0.6864942"),
        ("map", "xi_corr", {"eta": 0.8, "n_th": 0.1}, "1.0000071"),
        ("cubic", "xi_unc", {"eta": 1}, "1.1328310"),
        ("quartic", "xi_corr", {"eta": 1}, "0.7604953"),
        ("quintic", "xi_corr", {"eta": 1}, "0.9252268"),
        (
            "triad",
            "variance_corr",
            {"duration": 0.25, "efficiency": 1, "nullifier": "N3"},
            "0.9808856",
        ),
        ("triad", "xi_joint_unc", {"duration": 0.25, "efficiency": 1}, "1.376947"),
        ("triad", "xi_joint_corr", {"duration": 0.25, "efficiency": 1}, "0.918273"),
        ("hardware", "xi_unc", {"eta": 1, "time": 2.8}, "0.4907556"),
        ("hardware", "peak_recovered", {"eta": 1}, "0.1021"),
        ("hardware", "peak_time", {"eta": 1}, "10.37"),
        ("hardware", "extension", {"eta": 1}, "4.6970"),
        ("hardware", "relative_extension", {"eta": 1}, "0.246"),
    ],
)
def test_the_set_ups_have_the_reference_values(studies, study, variable, at, expected):
    last_digit = 10.0 ** -len(expected.split(".")[1])
    exact = reading(studies[study].sel(at), variable)[-1]
    assert exact == pytest.approx(float(expected), abs=last_digit)


def test_the_page_shows_every_quoted_number_with_its_exact_value(studies):
    made = cells(comparison_markdown(pd.DataFrame(QUOTES.rows(studies))))
    shown = cells(PAGE.split("## The quoted numbers")[1].split("##")[0])
    assert len(made) == sum(quote.figure[0] in "345" for quote in QUOTES.quotes)
    assert [row[:3] for row in shown] == [row[:3] for row in made]
    exact_shown, exact_made = ([float(row[4] or nan) for row in rows] for rows in (shown, made))
    assert exact_shown == pytest.approx(exact_made, rel=1e-6, nan_ok=True)


def test_the_page_gives_the_least_efficiencies_which_rise_with_the_degree(studies):
    gates = [studies[name].least_eta.item() for name in ("cubic", "quartic", "quintic")]
    assert gates == sorted(gates)
    for roots, digits in ((gates, 3), (studies["map"].least_eta.dropna("n_th").values, 5)):
        assert ", ".join(f"{root:.{digits}f}" for root in roots) in PAGE


def test_each_figure_has_the_panels_of_the_papers(studies):
    for module, letters in {figure3: "abc", figure4: "abcdef", figure5: "abc"}.items():
        titled = [axes for axes in module.draw(studies).axes if axes.get_title()]
        assert "".join(axes.get_title()[1] for axes in titled) == letters
        assert all(axes.has_data() and axes.get_ylabel() for axes in titled)


def test_a_fit_recovers_a_linear_law_and_never_sees_the_held_out_rows():
    features = np.random.default_rng(0).standard_normal((50, 3))
    target = 2 + features @ [1, -3, 0.5]
    target[30:] += np.arange(20)
    assert residuals(features, target, 30) == pytest.approx(np.arange(20))


def test_only_the_conditional_mean_recovers_the_witness():
    data = held_out(Baselines(**SETUPS["baselines"]), SETUPS["seed"])
    assert list(data.displacement.where(data.xi_high < 1, drop=True)) == ["conditional"]
    assert (data.xi_low.drop_sel(displacement="conditional") > 1).all()
    # Within four standard errors; and these are √2 times their known size at 20,000.
    error = np.sqrt(2) * np.array([0.012, 0.012, 0.012, 0.0007])
    assert (abs(data.xi - [1.132831, 1.132831, 1.132831, 0.6864942]) < 4 * error).all()
    assert ((data.xi_high - data.xi_low) / 3.92).values == pytest.approx(error, rel=0.5)


def test_a_filter_with_nearly_as_many_weights_as_records_fails_on_new_ones():
    sizes = Baselines(**SETUPS["baselines"] | {"training": 45, "trajectories": 1000})
    data = held_out(sizes, SETUPS["seed"])
    assert data.xi_low.sel(displacement="linear") > data.xi_high.sel(displacement="none")


@pytest.mark.parametrize(
    ("value", "trajectories", "remark"),
    [
        ("1.215", 100, "+1.5 s.e."),
        ("1.215", 400, "+3.0 s.e.: outside sampling error"),
        ("1.170", 100, "-3.0 s.e.: outside sampling error"),
        ("1", 100, "-20.0 s.e.: within rounding"),
        ("1.0", 100, "-20.0 s.e.: outside sampling error"),
        ("1.2", None, "matches the exact value"),
        ("1.3", None, "not the exact value"),
        ("none", None, "the paper has none"),
        ("", None, ""),
    ],
)
def test_the_paper_is_judged_at_its_own_sample_size_and_rounding(value, trajectories, remark):
    # A standard error of 0.001 at 10,000 trajectories is one of 0.01 at 100.
    values = {"xi": 1.201, "xi_low": 1.19904, "xi_high": 1.20296, "xi_exact": 1.2}
    data = xr.Dataset(values, attrs={"trajectories": 10_000})
    assert quote(value, trajectories=trajectories).row(data).remark == remark


def test_a_quoted_point_that_was_not_run_is_named():
    with pytest.raises(cmm.InputError, match=r"cubic has no xi at \{'eta': 1"):
        quote("1.0", at={"eta": 1}).row(xr.Dataset({"xi": ("eta", [0.7])}, {"eta": [0.5]}))


def test_the_target_runs_every_study_and_none_of_the_users(cmm_command):
    result = cmm_command("run", "--target", "paper", "--dry-run")
    assert result.returncode == 0, result.stderr
    made = set(re.findall(r"results/(\S+)\.nc", result.stdout + result.stderr))
    assert made == {f"paper/{name}" for name in SETUPS if name != "seed"}
    assert "CPU minutes" not in result.stdout + result.stderr  # that estimate is the config's


def test_a_slip_in_a_set_up_is_refused_with_its_line(tmp_path):
    (tmp_path / "paper.yaml").write_text("seed: 1\ncubic:\n  z: 1\n  kapa_t: 1")
    with pytest.raises(cmm.InputError, match=r"paper\.yaml, line 4: cubic\.kapa_t: unknown key"):
        paper_jobs.study(tmp_path / "paper.yaml", "cubic", tmp_path / "cubic.nc", 1)
