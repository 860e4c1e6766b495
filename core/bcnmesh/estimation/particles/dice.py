"""Random bits of any bias, 64 at a time, the same on every processor and in every NumPy.

A word for the chance p has ⌊64 p + u⌋ bits set, with u uniform, in a pattern that is turned by a
random number of places. So each bit is set with chance p, whatever the other rows hold, and a
word costs one random number. Particles that share a word get close to their due number of flips,
which only lowers the variance. Only the generator's raw stream is used, which NumPy keeps fixed.
"""

from functools import cache, cached_property

import numpy as np

from bcnmesh.estimation.particles.bits import LANES, Planes
from bcnmesh.model.arrays import Floats

_FRACTION_BITS = 40
_COUNT_BITS = 7  # A count is 0 to 64.
_ORDERS = 4
_PATTERNS = _ORDERS * LANES
_KEPT = np.uint64((_PATTERNS - 1) << (_COUNT_BITS + _FRACTION_BITS) | (1 << _FRACTION_BITS) - 1)
_DOUBLE_BITS = 53


class Dice:
    """A function of the seed and the turn, so that filtering a step again gives the same."""

    def __init__(self, seed: int, turn: int) -> None:
        self._key = [turn, seed]

    @cached_property
    def _generator(self) -> np.random.SFC64:
        return np.random.SFC64(self._key)

    def uniform(self) -> float:
        return float(self.uniforms(1)[0])

    def uniforms(self, *shape: int) -> Floats:
        words = self._generator.random_raw(shape) >> np.uint64(LANES - _DOUBLE_BITS)
        return words.astype(np.float64) * 0.5**_DOUBLE_BITS

    def rolled(self, rows: int, words: int) -> Planes:
        """For `coins`."""
        rolls: Planes = self._generator.random_raw((rows, words))
        rolls &= _KEPT
        return rolls


def coins(rolls: Planes, chances: Floats) -> Planes:
    """Planes in which each bit of a row is set with that row's chance, (..., rows)."""
    entries = rolls + (chances * (LANES << _FRACTION_BITS)).astype(np.uint64)[..., None]
    entries >>= np.uint64(_FRACTION_BITS)
    return _patterns().take(entries.view(np.int64), mode="clip")


@cache
def _patterns() -> Planes:
    """By pattern, and then by the number of bits that are set."""
    orders = Dice(0, 0).uniforms(_ORDERS, 1, LANES).argsort(kind="stable")
    places = (orders + np.arange(LANES)[:, None]) % LANES
    table = np.zeros((_PATTERNS, 1 << _COUNT_BITS), dtype=np.uint64)
    single = np.uint64(1) << places.reshape(_PATTERNS, LANES).astype(np.uint64)
    table[:, 1 : LANES + 1] = single.cumsum(axis=1)
    return table.ravel()
