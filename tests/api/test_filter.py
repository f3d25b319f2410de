"""The live filter's options, and copies of it and of every other public object."""

import copy
import inspect
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from example_models import driven_gate, kept_record, random_model, shot_noise, triad_chain

import cmm

COPIERS = [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]


def values_of(live):
    means = [live.time, live.log_likelihood, *live.nullifier_mean, *live.expectation]
    return means + live.nullifier_covariance.ravel().tolist()


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("model", [driven_gate(), random_model(1)])
def test_a_copy_is_an_independent_filter_that_goes_on_from_the_same_bin(model, copier):
    record = kept_record(cmm.simulate(model, 1, 2, steps=3000, keep_record=True))
    shot, other = record.current
    live, uncopied = cmm.Filter(model, record.dt), cmm.Filter(model, record.dt)
    live.update(shot[:1500])
    twin = copier(live)
    assert values_of(twin) == values_of(live)
    live.update(other[1500:])
    twin.update(shot[1500:])
    uncopied.update(shot)
    np.testing.assert_allclose(values_of(twin), values_of(uncopied), rtol=1e-12)
    assert values_of(live) != values_of(twin)


def test_a_pickled_filter_goes_on_in_another_process():
    live = cmm.Filter(triad_chain(3), 1e-3, feedforward="shear")
    live.update(np.full((50, 3), 9.0))
    script = (
        "import pickle, sys; live = pickle.load(sys.stdin.buffer); live.update([1, 2, 3]); "
        "pickle.dump(live.shear, sys.stdout.buffer)"
    )
    there = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(live))
    live.update([1, 2, 3])
    np.testing.assert_array_equal(pickle.loads(there), live.shear)


def test_a_copy_remembers_the_samples_that_await_their_check():
    live = cmm.Filter(driven_gate(), 1e-3)
    live.update(2 * shot_noise(0, 1000, 1e-3).current.ravel())
    for one in (copy.copy(live), live):
        with pytest.warns(cmm.RecordWarning, match="factor 2"):
            one.update(2 * shot_noise(1, 24, 1e-3).current.ravel())


@pytest.mark.parametrize("copier", COPIERS)
def test_every_public_object_can_be_copied(copier):
    record = cmm.Record(shot_noise(0, 50, 1e-3).current, 1e-3, modes=[1])
    examples = {
        cmm.Mode: (cmm.Mode(kappa=1, alpha=1j), lambda mode: mode),
        cmm.Model: (
            random_model(1),
            lambda model: (model, cmm.exact(model, 0.1, save=2).to_dict()),
        ),
        cmm.Record: (record, lambda r: (r.current.tolist(), r.dt, r.modes, dict(r.provenance))),
        cmm.Filter: (cmm.Filter(driven_gate(), 1e-3), values_of),
    }
    for public in (getattr(cmm, name) for name in cmm.__all__):
        if not inspect.isclass(public):
            assert copier(public) is public
        elif issubclass(public, Exception):
            assert repr(copier(public("why"))) == repr(public("why"))
        else:
            example, seen = examples[public]
            np.testing.assert_equal(seen(copier(example)), seen(example))


def test_a_refusal_that_names_its_place_can_be_pickled():
    with pytest.raises(cmm.InputError) as refusal:
        cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian="P^3")
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)


@pytest.mark.parametrize("model", [driven_gate(), triad_chain(4), random_model(2)])
def test_the_live_shear_is_that_of_the_whole_record(model):
    record = kept_record(cmm.simulate(model, 0.3, 1, steps=600, keep_record=True))
    whole = cmm.filter_record(model, record, feedforward="shear").isel(trajectory=0, time=-1)
    live, lean = (
        cmm.Filter(model, record.dt, feedforward="shear", mean_only=x) for x in (False, True)
    )
    for one in (live, lean):
        one.update(record.current[0])
        np.testing.assert_allclose(one.shear, whole.shear, rtol=1e-10, atol=1e-13)
        np.testing.assert_allclose(one.nullifier_mean, whole.nullifier_mean, rtol=1e-10)
    wanted = whole.get("nullifier_covariance", np.diag(whole.nullifier_variance))
    np.testing.assert_allclose(live.nullifier_covariance, wanted, rtol=1e-10, atol=1e-13)
    with pytest.raises(cmm.InputError, match='feedforward="shear"'):
        _ = cmm.Filter(model, record.dt).shear


def test_a_block_that_runs_past_a_coefficients_domain_is_refused_whole():
    model = cmm.Model(modes=[cmm.Mode(kappa=0)], hamiltonian="sqrt(1 - t)*Q", nullifiers={"N": "P"})
    live = cmm.Filter(model, 1e-4)
    live.update(np.zeros(10))
    with pytest.raises(cmm.InputError, match="not a finite real number"):
        live.update(np.zeros(12_000))
    assert live.time == 0.001


def test_a_warning_that_is_raised_loses_no_sample_of_its_block():
    live = cmm.Filter(driven_gate(), 1e-3)
    with warnings.catch_warnings(), pytest.raises(cmm.RecordWarning):
        warnings.simplefilter("error")
        live.update(2 * shot_noise(0, 3000, 1e-3).current.ravel())
    assert live.time == 3


def test_wide_bins_and_imperfections_are_warned_of():
    with pytest.warns(RuntimeWarning, match="wide"):
        cmm.Filter(driven_gate(), 0.5)
    keys = driven_gate().model_dump(exclude_defaults=True)
    with pytest.warns(RuntimeWarning, match="ideal"):
        live = cmm.Filter(cmm.Model(**keys, imperfections={"phase": 0.1}), 1e-3)
    assert values_of(live) == values_of(cmm.Filter(driven_gate(), 1e-3))
