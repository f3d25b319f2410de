"""Random numbers that depend on the seed, their purpose and their place, and on nothing else."""

import numpy as np

TRAJECTORY_STREAM, PILOT_STREAM, BOOTSTRAP_STREAM, INPUT_STREAM, OUTCOME_STREAM = range(5)


def random_stream(seed: int, stream: int, block: int) -> np.random.Generator:
    """The generator that the seed, the purpose and the block's number fix between them."""
    return np.random.Generator(
        np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(stream, block)))
    )
