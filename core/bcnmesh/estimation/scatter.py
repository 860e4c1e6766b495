"""The part of Q that depends on the state, as lists of moves."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from bcnmesh.model.arrays import Floats, Ints

Indices = NDArray[np.int32] | Ints

# NumPy widens narrow indices at every use. Past this many, the memory matters more.
_WIDE_ENTRIES_MAX = 1 << 20


class Scatter(NamedTuple):
    """Moves the share `chance` of the belief from each `source` state to its `target`."""

    source: Indices | None
    """None for every state, in order."""
    target: Indices
    chance: Floats | None
    """None for the whole of it."""

    def widened(self) -> "Scatter":
        source = None if self.source is None else self.source.astype(np.intp)
        return Scatter(source, self.target.astype(np.intp), self.chance)


class Moves:
    """A sparse matrix with a column for each of `states` and a row for each of `targets`."""

    def __init__(self, scatters: Sequence[Scatter], states: int, targets: int) -> None:
        entries = sum(len(scatter.target) for scatter in scatters)
        if entries <= max(states, _WIDE_ENTRIES_MAX):
            scatters = [scatter.widened() for scatter in scatters]
        self._scatters = scatters
        self._states = states
        self._targets = targets

    def forward(self, belief: Floats) -> Floats:
        """(..., states) → (..., targets)."""
        moved = None
        for source, target, chance in self._scatters:
            shares = belief if source is None else belief[..., source]
            totals = _summed(target, shares if chance is None else shares * chance, self._targets)
            moved = totals if moved is None else np.add(moved, totals, out=moved)
        assert moved is not None
        return moved

    def backward(self, values: Floats) -> Floats:
        """The transpose: (..., targets) → (..., states)."""
        expected = np.zeros((*values.shape[:-1], self._states))
        for source, target, chance in self._scatters:
            gathered = values[..., target] if chance is None else chance * values[..., target]
            expected += gathered if source is None else _summed(source, gathered, self._states)
        return expected


def _summed(bins: Indices, shares: Floats, count: int) -> Floats:
    """(..., m) shares, each for one of m `bins` → (..., count) totals."""
    if shares.ndim == 1:
        return cast("Floats", np.bincount(bins, shares, count))
    batch = shares.shape[:-1]
    size = math.prod(batch) * count
    spread = np.arange(0, size, count)[:, None] + bins
    return _summed(spread.ravel(), shares.ravel(), size).reshape(*batch, count)
