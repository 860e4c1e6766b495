"""Q for a belief that does not fit in the processor's cache.

Rules map most states to few, so the scatter adds into a short list of the states that can be
reached. That list is laid out one row at a time, a row being the states that agree on the first
variables, and the row takes the noise of all the other variables while it is in the cache. The
first variables' noise follows, a few columns at a time.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bcnmesh.estimation.scatter import Moves, Scatter
from bcnmesh.estimation.transition import VariableNoise
from bcnmesh.estimation.turns import BLOCK_VARIABLES, Turns, aligned, work_block
from bcnmesh.model.arrays import Floats, Ints
from bcnmesh.model.semitensor import kronecker

_FIRST_VARIABLES_MIN = 4


class _Row(NamedTuple):
    listed: slice
    """Its part of the list of reached states."""
    columns: Ints | slice
    """Where in the row those states are."""


class BlockedTransition:
    def __init__(self, scatters: Sequence[Scatter], matrices: Sequence[Floats]) -> None:
        """Takes the scatters over: their targets are renumbered in place."""
        self.states = 1 << len(matrices)
        first = max(len(matrices) - BLOCK_VARIABLES, _FIRST_VARIABLES_MIN)
        self._noise = VariableNoise(matrices)
        self._outer = kronecker(matrices[: first // 2])
        self._inner = kronecker(matrices[first // 2 : first])
        self._turns = Turns(matrices[first:])
        self._rows = _renumbered(scatters, (1 << first, self.states >> first))
        self._moves = Moves(scatters, self.states, self._rows[-1].listed.stop)

    def predict(self, belief: Floats) -> Floats:
        predicted = aligned(*belief.shape)
        for run in np.ndindex(belief.shape[:-1]):
            self._fill_rows(self._moves.forward(belief[run]), predicted[run])
            self._mix_rows(predicted[run])
        return predicted

    def expect(self, values: Floats) -> Floats:
        before_noise = self._noise.apply(values, transposed=True)
        rows = before_noise.reshape(*values.shape[:-1], len(self._rows), -1)
        listed = [rows[..., number, row.columns] for number, row in enumerate(self._rows)]
        return self._moves.backward(np.concatenate(listed, axis=-1))

    def _fill_rows(self, moved: Floats, predicted: Floats) -> None:
        rows = predicted.reshape(len(self._rows), -1)
        held = work_block(rows.shape[1])
        for (listed, columns), row in zip(self._rows, rows, strict=True):
            held.fill(0)
            held[columns] = moved[listed]
            self._turns.into(row, held)

    def _mix_rows(self, predicted: Floats) -> None:
        outer, inner = self._outer, self._inner
        between = work_block(1 << BLOCK_VARIABLES).reshape(len(outer), len(inner), -1)
        strips = predicted.reshape(len(outer), len(inner), -1, between.shape[-1])
        for strip in strips.transpose(2, 0, 1, 3):
            np.matmul(inner, strip, between)
            np.matmul(outer, between.swapaxes(0, 1), strip.swapaxes(0, 1))


def _renumbered(scatters: Sequence[Scatter], shape: tuple[int, int]) -> list[_Row]:
    """Turn each target into its place in the list of reached states."""
    is_listed = np.zeros(shape, dtype=np.bool_)
    for scatter in scatters:
        is_listed.ravel()[scatter.target] = True
    # Copying a whole row is quicker than picking out most of it.
    is_listed[2 * is_listed.sum(axis=1) > shape[1]] = True
    place = is_listed.cumsum(dtype=np.int32)
    place -= 1
    for scatter in scatters:
        scatter.target[:] = place[scatter.target]
    ends = is_listed.sum(axis=1).cumsum().tolist()
    return [
        _Row(slice(start, end), slice(None) if row.all() else np.flatnonzero(row))
        for (start, end), row in zip(pairwise([0, *ends]), is_listed, strict=True)
    ]
