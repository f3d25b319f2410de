"""A result's labels say what was computed, whatever a user has named the parameters."""

import re

import numpy as np
import pytest
import xarray as xr
from example_models import driven_gate
from matplotlib.text import Text

import cmm
from cmm.studies import results
from cmm.studies.kinds import study_in

GATE = {"z": 1, "kappa_t": 1, "squeezing_db": 7, "trajectories": 0}
NEUTRAL = "plainname"


def with_parameter(name):
    """The paper's cubic gate, whose efficiency is a parameter of this name."""
    modes = [{"kappa": 1, "eta": name, "squeezing_db": 7}]
    return dict(driven_gate()) | {"parameters": {name: 1}, "modes": modes}


def all_that_is_shown(section, name):
    """The words of a study's tables, headline and figures, with the parameter's name evened out."""
    keys = {"model": with_parameter(name), "duration": 1}
    keys |= {"cases": {"a": {"parameters": {name: 0.6}}, "b": {"parameters": {name: 0.9}}}}
    if section != "sweeps":
        keys = {"model": with_parameter(name), "duration": 1, "parameters": {name: [0.6, 0.9]}}
    if section == "projections":
        keys |= {"time": [0.5, 1]}
    study = study_in(section, keys | ({} if section == "budgets" else {"trajectories": 0}))
    data = results.run(study)
    assert data[name].values.tolist() == [0.6, 0.9]
    texts = results.headline(study, data)
    texts += [results.table(study, table, "s", data)["md"] for table in study.tables]
    for figure in cmm.plot(data).values():
        texts += [text.get_text() for text in figure.findobj(Text)]
    return re.sub(r"[\s|:-]+", " ", " ".join(texts))


@pytest.fixture(scope="module")
def neutral():
    return {key: all_that_is_shown(key, NEUTRAL) for key in ("sweeps", "projections")}


@pytest.mark.filterwarnings("ignore:the result")
@pytest.mark.parametrize(
    ("section", "name"),
    [
        *(("projections", x) for x in ("dephasing", "t1_us", "course", "lifetime_unc_exact")),
        *(("sweeps", x) for x in ("witness", "other_rate", "xi_corr_low", "series_error")),
    ],
)
def test_a_parameters_name_changes_nothing_else_that_is_shown(neutral, section, name):
    assert all_that_is_shown(section, name) == neutral[section].replace(NEUTRAL, name)


def test_a_parameter_named_witness_leaves_the_witness_free():
    keys = {"model": with_parameter("witness"), "duration": 1, "parameters": {"witness": [0.6, 1]}}
    data = cmm.sweep(**keys, witness="best", trajectories=0)
    assert data.cmm_witness == "best"
    assert data.xi_corr_exact.sel(witness=1).item() == pytest.approx(0.601, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "words", "expected"),
    [("feedforward", ["displacement", "shear"], 0.620), ("witness", ["fixed", "best"], 0.601)],
)
def test_joined_sweeps_keep_their_own_labels(name, words, expected):
    usual, other = cmm.sweep(**GATE, eta=[0.9]), cmm.sweep(**GATE, eta=[1], **{name: words[1]})
    joined = xr.concat([usual, other], "eta", "all", "different", "equals")
    assert joined[name].values.tolist() == words
    shared = [cmm.sweep(**GATE, **{name: word})[["xi_corr_exact"]] for word in words]
    np.testing.assert_allclose(xr.concat(shared, name).xi_corr_exact, [0.686, expected], atol=5e-4)
