import numpy as np
import pytest

import cmm


def test_a_warning_from_deep_inside_points_to_the_users_own_line():
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
    too_loud = np.random.default_rng(0).normal(scale=100, size=2000)
    with pytest.warns(cmm.RecordWarning) as caught:
        cmm.filter_record(model, cmm.Record(too_loud, dt=0.01))
    assert {warning.filename for warning in caught} == {__file__}
