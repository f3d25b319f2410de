import numpy as np
from example_models import driven_gate
from scipy.stats import kstest

import cmm
from cmm.compiler import native
from cmm.compiler.normals import fill_normal


def test_the_normals_are_numpys_to_rounding():
    source = np.random.SFC64(1)
    stream, ours = source.state["state"]["state"].copy(), np.empty((8000, 125))
    for row in ours:
        fill_normal()(native.address(row), len(row), native.address(stream, np.uint64))
    assert np.abs(ours).max() > 4  # so the tail has been reached
    # The layers' widths come from their recurrence here, and from a stored table in numpy.
    numpys = np.random.Generator(source).standard_normal(ours.shape)
    np.testing.assert_allclose(ours, numpys, rtol=1e-13)
    assert (stream == source.state["state"]["state"]).all()


def test_no_two_trajectories_or_bins_share_their_noise():
    vacuum = cmm.simulate(driven_gate(squeezing_db=0), 8, 9000, steps=8, keep_record=True)
    noise = vacuum.current.values[..., 0]
    assert len(np.unique(noise)) == noise.size
    assert kstest(noise.ravel(), "norm").pvalue > 1e-3
    for lag in (1, 128, 1024, 4096):
        assert abs((noise[lag:] * noise[:-lag]).mean()) < 4 / np.sqrt(noise[lag:].size)
