"""K₁ ⊗ … ⊗ Kₙ times one vector that fits in the processor's cache, as a few matrix products.

A product, or turn, takes its variables from the front of the vector's index and leaves them at
the back. So every turn is a plain product, and after the last the order is as it was.
"""

import math
import threading
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bcnmesh.model.arrays import Floats
from bcnmesh.model.semitensor import kronecker

BLOCK_VARIABLES = 15
"""Two vectors of this size fit in a second-level cache, and BLAS multiplies them unpacked."""

_VARIABLES_PER_TURN = 4
# Up to here two larger turns beat three, since a call costs more than the arithmetic saved.
_TWO_TURN_VARIABLES_MAX = 10
# Up to here a new array for each turn is quicker than the work blocks.
_ALLOCATED_STATES_MAX = 1 << 13
_CACHE_LINE_BYTES = 64


def aligned(*shape: int) -> Floats:
    """An empty array that starts a cache line, which makes products a third quicker."""
    size = math.prod(shape)
    spare = np.empty(size + _CACHE_LINE_BYTES // 8)
    start = -spare.ctypes.data % _CACHE_LINE_BYTES // 8
    return spare[start : start + size].reshape(shape)


class _Work(threading.local):
    """Kept between steps, since the system takes back a freed block and must map it anew."""

    def __init__(self) -> None:
        self.blocks = tuple(aligned(2, 1 << BLOCK_VARIABLES))


_work = _Work()


def work_block(size: int) -> Floats:
    """This thread's, to use until the next `Turns.into`, which may take it as input."""
    block: Floats = _work.blocks[1]
    return block[:size]


class Turns:
    def __init__(self, matrices: Sequence[Floats]) -> None:
        count = math.ceil(len(matrices) / _VARIABLES_PER_TURN)
        if len(matrices) <= _TWO_TURN_VARIABLES_MAX:
            count = min(count, 2)
        self._turns = []
        for start, end in pairwise(len(matrices) * each // count for each in range(count + 1)):
            turn = aligned(1 << (end - start), 1 << (end - start))
            turn[:] = kronecker(matrices[start:end]).T
            self._turns.append(turn)

    def apply(self, vector: Floats) -> Floats:
        """May overwrite `vector`."""
        if len(vector) > _ALLOCATED_STATES_MAX:
            self.into(vector, vector)
            return vector
        for turn in self._turns:
            vector = vector.reshape(len(turn), -1).T.dot(turn)
        return vector.ravel()

    def into(self, out: Floats, vector: Floats) -> None:
        size, (block, other) = len(out), _work.blocks
        for turn in self._turns:
            target = out if turn is self._turns[-1] else block[:size]
            np.matmul(vector.reshape(len(turn), -1).T, turn, target.reshape(-1, len(turn)))
            vector, block, other = target, other, block
