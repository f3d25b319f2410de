"""A pickled `Filter` holds plain data, and one that version 0.2 pickled still goes on.

Version 0.1 could not pickle a filter. Run with a release, this module writes its files.
"""

import gzip
import io
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest

import cmm

FOLDER = Path(__file__).parents[1] / "formats" / "filters"
MODE = {"kappa": 1, "eta": 0.8, "squeezing_db": 4, "n_th": 0.1}
SPLITTER = " + 0.5*(Q1*P2 - Q2*P1)"
ONE = {"modes": [MODE], "hamiltonian": "Q^3/3", "nullifiers": {"N": "P + Q^2"}}
TWO = {
    "modes": [MODE | {"alpha": 0.5 + 1j}, MODE, {"kappa": 0.5, "eta": 0}],
    "gate": "0.1*Q1*Q2*Q3",
    "hamiltonian": "Q1^3/3 + pulse(0.2, 1.25)*Q2^2*Q3" + SPLITTER,
    "observables": {"x": "Q1*P2^2"},
    "nullifiers": {"N": "P1 + Q1^2", "M": "P3 + t*Q2^2"},
}
PHOTON = {"modes": [MODE | {"fock": 1}, MODE], "hamiltonian": "Q1^3/9" + SPLITTER}
CASES = {
    "gate": (ONE, {}),
    "euler": (ONE, {"integrator": "euler"}),
    "third_order": (ONE | {"observables": {"x": "P^3"}}, {}),
    "coupled": (TWO, {"feedforward": "shear"}),
    "mean_only": (TWO, {"mean_only": True}),
    "photon": (PHOTON | {"nullifiers": {"N": "P1 + Q1^2/3"}}, {}),
}
DT, SAVED_AT = 1e-3, 1030  # just after the first check of the record


def current_of(name, bins=2100):
    detectors = sum(mode["eta"] > 0 for mode in CASES[name][0]["modes"])
    return np.random.default_rng(0).normal(scale=DT**-0.5, size=(bins, detectors))


def started(name):
    keys, options = CASES[name]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        live = cmm.Filter(cmm.Model(**keys), DT, **options)
    live.update(current_of(name)[:SAVED_AT])
    return live


def finished(name, live):
    live.update(current_of(name)[SAVED_AT:])
    values = [live.time, *live.nullifier_mean]
    if name != "mean_only":
        values += [live.log_likelihood, *live.expectation, *live.nullifier_covariance.flat]
    return [float(x) for x in values]


def released(name):
    """The filter that the release pickled, and the values that it went on to."""
    return pickle.loads(gzip.decompress((FOLDER / f"0.2.0-{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", CASES)
def test_a_filter_that_version_0_2_pickled_goes_on_as_it_did_there(name):
    live, expected = released(name)
    again = pickle.loads(pickle.dumps(live))
    for one in (live, again):
        np.testing.assert_allclose(finished(name, one), expected, rtol=1e-9, atol=1e-12)


def test_such_a_filter_keeps_what_its_check_of_the_record_has_gathered():
    live, _ = released("gate")
    with pytest.warns(cmm.RecordWarning, match=r"variance 2\.[45]"):  # the mean of 1 and 4
        live.update(2 * current_of("gate")[SAVED_AT:2048])


def test_a_pickle_names_no_class_of_cmms_but_the_filter():
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(name if module.startswith("cmm") else "")
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(started("coupled")))).load()
    assert named == {"Filter", ""}


def test_a_state_with_other_numbers_is_refused():
    state = started("gate").__getstate__()
    del state["follower"]["state"]["mean", 0]
    with pytest.raises(cmm.InputError, match="version"):
        cmm.Filter.__new__(cmm.Filter).__setstate__(state)


if __name__ == "__main__":
    for case in CASES:
        data = pickle.dumps((started(case), finished(case, started(case))))
        (FOLDER / f"{cmm.__version__}-{case}.pickle.gz").write_bytes(gzip.compress(data, mtime=0))
