"""The figures of whole states show the dataset's own numbers."""

import numpy as np
import pytest
from example_models import driven_gate, kept_record

import cmm


def drawn(figure, gid):
    return figure.findobj(lambda artist: artist.get_gid() == gid)


def words(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.texts)


def test_the_two_averages_stand_side_by_side_on_one_scale_that_is_centred_on_zero():
    data = cmm.average_state(driven_gate(), 1, angles=[0, 1], save=3)
    figures = cmm.plot(data)
    assert list(figures) == ["state", "marginals", "merit"]
    for mesh, kind in zip(drawn(figures["state"], "wigner"), ("unc", "corr"), strict=True):
        assert (mesh.get_array() == data[f"wigner_{kind}"].values[-1].T).all()
        assert mesh.norm(0) == pytest.approx(0.5)
        assert mesh.norm.vmax == data.wigner_corr[-1].max()
    line = drawn(figures["marginals"], "marginal_corr")[1]
    assert (line.get_ydata() == data.marginal_corr.values[-1, 1]).all()
    (line,) = drawn(figures["merit"], "purity_unc")
    assert (line.get_ydata() == data.purity_unc.values).all()
    assert list(cmm.plot(data.sel(time=0.5, angle=1))) == ["state", "marginals"]


def test_a_part_of_a_state_is_drawn_without_distributions():
    data = cmm.average_state(driven_gate(), 1, q=np.linspace(0, 1, 5), p=np.linspace(-3, 0, 9))
    assert "do not hold all of a state" in words(cmm.plot(data)["state"])


def test_a_state_that_slips_between_the_points_gets_no_false_fringes():
    data = cmm.average_state(driven_gate(squeezing_db=3, alpha=70), 1, "shear")
    assert "too far apart" in data.wigner_corr.comment
    assert "do not hold all of a state" in words(cmm.plot(data)["state"])
    assert "comment" not in cmm.average_state(driven_gate(kappa=0), 1).wigner_unc.attrs


def test_a_state_that_is_out_of_reach_says_why():
    with pytest.warns(RuntimeWarning):
        data = cmm.average_state(driven_gate(kappa=0, squeezing_db=40), 1)
    assert "too many fringes" in words(cmm.plot(data)["state"])


def test_a_few_shots_are_drawn_and_a_stack_is_counted():
    model = driven_gate(eta=0.8)
    record = kept_record(cmm.simulate(model, 1, 100, steps=40, keep_record=True))
    stack = cmm.plot(cmm.conditional_state(model, record))
    assert list(stack) == ["merit"]
    assert [sum(bar.get_height() for bar in axes.patches) for axes in stack["merit"].axes] == [
        100
    ] * 3
    few = cmm.conditional_state(model, cmm.Record(record.current[:2], record.dt), save=2, angles=1)
    assert len(drawn(cmm.plot(few)["state"], "wigner")) == 2
    assert len(drawn(cmm.plot(few.sel(trajectory=1))["state"], "wigner")) == 1
