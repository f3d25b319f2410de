"""Standard normals inside the kernel: bit for bit those of numpy's Generator(SFC64).

Calling a Generator from compiled code costs more than the step itself, in a call for each number
and in a branch on its sign. Here the state stays in registers, and the sign is a product.
"""

import math

import numba
import numpy as np
from numba.np.random import _constants as ziggurat

_inlined = numba.njit(inline="always")
_u = np.uint64

# The ziggurat's 256 layers: the part of each that lies under the density, its width, its height.
_INSIDE, _WIDTH, _HEIGHT = ziggurat.ki_double, ziggurat.wi_double, ziggurat.fi_double
_SIGNED_WIDTH = np.concatenate([_WIDTH, -_WIDTH])
_TAIL, _OVER_TAIL = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r

State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@_inlined
def _bits(state: State) -> tuple[np.uint64, State]:
    """The next 64 bits of the Small Fast Chaotic generator."""
    a, b, c, counter = state
    bits = a + b + counter
    turned = (c << _u(24)) | (c >> _u(40))
    return bits, (b ^ (b >> _u(11)), c + (c << _u(3)), turned + bits, counter + _u(1))


@_inlined
def _uniform(state: State) -> tuple[float, State]:
    bits, state = _bits(state)
    return np.int64(bits >> _u(11)) * 2.0**-53, state


@numba.njit
def _beyond_the_layers(state: State) -> tuple[float, State]:
    """The size of a number from the tail, by Marsaglia's rejection."""
    while True:
        first, state = _uniform(state)
        second, state = _uniform(state)
        excess = -_OVER_TAIL * math.log1p(-first)
        if -2 * math.log1p(-second) > excess * excess:
            return _TAIL + excess, state


def fill_normal(row: np.ndarray, stream: np.ndarray) -> None:
    """Fill a row from a stream, whose state is four uint64. The kernel compiles this."""
    state, filled = (stream[0], stream[1], stream[2], stream[3]), 0
    while filled < len(row):
        bits, state = _bits(state)
        layer, place = bits & _u(0xFF), (bits >> _u(9)) & _u(2**52 - 1)
        x = np.int64(place) * _SIGNED_WIDTH[bits & _u(0x1FF)]
        if place >= _INSIDE[layer]:  # once in about 70 draws
            if layer == 0:
                size, state = _beyond_the_layers(state)
                x = -size if (place >> _u(8)) & _u(1) else size
            else:
                part, state = _uniform(state)
                low, high = _HEIGHT[layer], _HEIGHT[layer - _u(1)]
                if (high - low) * part + low >= math.exp(-0.5 * x * x):
                    continue
        row[_u(filled)] = x
        filled += 1
    stream[0], stream[1], stream[2], stream[3] = state
