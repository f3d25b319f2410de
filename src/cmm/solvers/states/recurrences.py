"""Recurrences over many bins, solved without a Python loop over the bins.

Each bin is a map, and two neighbouring maps can be joined into one. Joining all pairs at once, and
then all pairs of pairs, takes only log₂(bins) rounds of array operations.
"""

from collections.abc import Callable

import numpy as np

Maps = tuple[np.ndarray, ...]
"""One map for each bin, as arrays whose first axis is the bin."""


def running(join: Callable[[Maps, Maps], Maps], maps: Maps) -> Maps:
    """For each bin, all the maps up to and including its own, joined by `join(earlier, later)`."""
    count = len(maps[0])
    if count < 2:
        return maps
    pairs = running(join, join(tuple(x[:-1:2] for x in maps), tuple(x[1::2] for x in maps)))
    rest = join(tuple(x[: (count - 1) // 2] for x in pairs), tuple(x[2::2] for x in maps))
    results = tuple(np.empty_like(x) for x in maps)
    for result, own, odd, even in zip(results, maps, pairs, rest, strict=True):
        result[0], result[1::2], result[2::2] = own[0], odd, even
    return results


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right for stacks of matrices. With one mode, a plain product is far quicker."""
    return left * right if left.shape[-1] == 1 else left @ right


def linear_recurrence(start: np.ndarray, matrices: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """x₀ = start and xₖ₊₁ = matrices[k] · xₖ + inputs[k], as (bin + 1, row, column)."""

    def join(earlier: Maps, later: Maps) -> Maps:
        return product(later[0], earlier[0]), product(later[0], earlier[1]) + later[1]

    return running(join, (after_zero(matrices), np.concatenate([start[None], inputs])))[1]


def backward_products(matrices: np.ndarray) -> np.ndarray:
    """For each edge, matrices[k] · matrices[k + 1] ⋯ up to the last; (bin + 1, mode, mode)."""
    return linear_recurrence(np.eye(matrices.shape[-1]), matrices[::-1], 0 * matrices)[::-1]


def after_zero(matrices: np.ndarray) -> np.ndarray:
    """The same matrices with a zero matrix before them: a start depends on nothing earlier."""
    return np.concatenate([np.zeros((1, *matrices.shape[1:])), matrices])


def square_root(covariance: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The symmetric root of each matrix. No eigenvalue counts as below `floor` of the largest."""
    if covariance.shape[-1] == 1:
        return np.sqrt(covariance.clip(0))
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, floor * values[..., -1:]).clip(0)
    return (vectors * np.sqrt(values)[..., None, :]) @ vectors.mT
