"""Standard normal numbers in machine code, equal to those of numpy's Generator(SFC64) to rounding.

Calling numpy for each number would cost more than a whole time step. The method is Marsaglia and
Tsang's ziggurat: the area under the bell curve is covered by horizontal layers of equal area. A
layer and a place across it are drawn at random, and the place is accepted if it is under the curve.
"""

import math

import numpy as np

from cmm.compiler import native
from cmm.compiler.ir import DOUBLE, POINTER, WORD, Array, Code, Local, Term

_LAYERS = 256
_TAIL = 3.6541528853610088  # where the tail begins, so that 256 equal layers just reach the peak
_PLACES = 2**52  # the number of evenly spaced places across a layer


def _ziggurat() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three tables, with an entry for each layer.

    They give how many of its places are surely under the curve, the places' spacing, and the
    curve's height at its edge. Layer 0 is the base with the tail, layer 1 is the peak, and the
    widths grow from there. The first two tables have a second half, for negative numbers.
    """

    def density(x: float) -> float:
        return math.exp(-x * x / 2)

    area = _TAIL * density(_TAIL) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [_TAIL]
    while len(edges) < _LAYERS - 1:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + density(edges[-1]))))
    widths = np.array([area / density(_TAIL), *reversed(edges)])
    inside = (np.array([_TAIL, 0, *widths[1:-1]]) / widths * _PLACES).astype(np.int64)
    heights = np.array([1, *map(density, widths[1:])])
    return np.tile(inside, 2), np.concatenate([widths, -widths]) / _PLACES, heights


class _Stream:
    """The Small Fast Chaotic generator, whose state is four words."""

    def __init__(self, state: Array) -> None:
        self.words = [Local(state[i]) for i in range(4)]

    def bits(self) -> Term:
        a, b, c, counter = (word.value for word in self.words)
        bits = a + counter + b
        after = b ^ (b >> 11), c * 9, ((c << 24) | (c >> 40)) + bits, counter + 1
        for word, value in zip(self.words, after, strict=True):
            word.value = value
        return bits

    def exponential(self) -> Term:
        uniform = self.uniform()
        return uniform.code.math("log", uniform * -1.0 + 1.0) * -1.0

    def uniform(self) -> Term:
        return (self.bits() >> 11).to_double() * 2.0**-53


def _normal(code: Code, stream: _Stream, inside: Array, widths: Array, heights: Array) -> Term:
    again, done, tail = code.fresh(), code.fresh(), code.fresh()
    code.label(again)
    bits = stream.bits()
    signed_layer, place = bits & (2 * _LAYERS - 1), (bits >> 9) & (_PLACES - 1)
    x = Local(place.to_double() * widths[signed_layer])
    code.jump_if(place < inside[signed_layer], done, odds=70)

    layer = signed_layer & (_LAYERS - 1)
    code.jump_if(layer.equals(0), tail, odds=0.02)
    height = (heights[layer - 1] - heights[layer]) * stream.uniform() + heights[layer]
    code.jump_if(height < code.math("exp", x.value * x.value * -0.5), done)
    code.jump(again)

    code.label(tail)
    excess = stream.exponential() * (1 / _TAIL)
    code.jump_if((stream.exponential() * 2.0 > excess * excess) ^ 1, tail)
    sign = (place & 256).equals(0).choose(code.term(1.0, DOUBLE), code.term(-1.0, DOUBLE))
    x.value = (excess + _TAIL) * sign
    code.label(done)
    return x.value


@native.once
def fill_normal() -> native.Function:
    """The function (doubles, count, state) that fills an array from a stream's four uint64."""
    code, tables = Code(), _ziggurat()
    with code.function("fill_normal", POINTER, WORD, POINTER) as (out, count, start):
        state = Array(start, WORD)
        stream, arrays = _Stream(state), [code.constants(table.tolist()) for table in tables]
        for i in code.loop(0, count):
            Array(out)[i] = _normal(code, stream, *arrays)
        for place, word in enumerate(stream.words):
            state[place] = word.value
    return native.Library(code).function("fill_normal", 3)
