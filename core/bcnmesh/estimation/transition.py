"""Q as an operator: a dense matrix, or scatters followed by small Kronecker factors."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bcnmesh.model.arrays import Floats
from bcnmesh.model.semitensor import kronecker

_VARIABLES_PER_FACTOR = 4


class Transition(Protocol):
    @property
    def states(self) -> int: ...

    def predict(self, belief: Floats) -> Floats:
        """Q e, along the last axis: P(x(k)) → P(x(k+1))."""

    def expect(self, values: Floats) -> Floats:
        """Qᵀ v: for each state, the mean of `values` over its successors."""


class DenseTransition:
    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self.states = len(matrix)

    def predict(self, belief: Floats) -> Floats:
        # `dot` costs half as much to call as `@`.
        return self.matrix.dot(belief) if belief.ndim == 1 else belief @ self.matrix.T

    def expect(self, values: Floats) -> Floats:
        return values @ self.matrix


class Scatter(NamedTuple):
    """Moves the share `chance` of the belief from each `source` state to its `target`."""

    source: NDArray[np.int32] | slice
    target: NDArray[np.int32]
    chance: Floats | float


class VariableNoise:
    """K₁ ⊗ … ⊗ Kₙ, where the 2 × 2 matrix Kᵢ takes variable i's value to a noisy one."""

    def __init__(self, matrices: Sequence[Floats]) -> None:
        self._factors: list[tuple[Floats, int]] = []
        for end in range(len(matrices), 0, -_VARIABLES_PER_FACTOR):
            factor = kronecker(matrices[max(0, end - _VARIABLES_PER_FACTOR) : end])
            if not np.array_equal(factor, np.eye(len(factor))):
                self._factors.append((factor, 1 << (len(matrices) - end)))

    def apply(self, vector: Floats, *, transposed: bool = False) -> Floats:
        result = vector
        for factor, stride in self._factors:
            matrix = factor.T if transposed else factor
            if stride == 1:
                result = result.reshape(-1, len(matrix)) @ matrix.T
            else:
                result = matrix @ result.reshape(-1, len(matrix), stride)
        return result.reshape(vector.shape)


class StructuredTransition:
    """Exact, and never holds an N × N array."""

    def __init__(self, states: int, scatters: Sequence[Scatter], noise: VariableNoise) -> None:
        self.states = states
        self._scatters = scatters
        self._noise = noise

    def predict(self, belief: Floats) -> Floats:
        moved = self._moved(belief, self._scatters[0])
        for scatter in self._scatters[1:]:
            moved += self._moved(belief, scatter)
        return self._noise.apply(moved)

    def expect(self, values: Floats) -> Floats:
        before_noise = self._noise.apply(values, transposed=True)
        expected = np.zeros(values.shape)
        for source, target, chance in self._scatters:
            gathered = chance * before_noise[..., target]
            expected += gathered if isinstance(source, slice) else self._summed(source, gathered)
        return expected

    def _moved(self, belief: Floats, scatter: Scatter) -> Floats:
        shares = belief[..., scatter.source]
        if isinstance(scatter.chance, np.ndarray) or scatter.chance != 1:
            shares = shares * scatter.chance
        return self._summed(scatter.target, shares)

    def _summed(self, states: NDArray[np.int32], shares: Floats) -> Floats:
        """(..., m) shares, each for one of m `states` → (..., 2ⁿ) totals."""
        batch = shares.shape[:-1]
        size = math.prod(batch) * self.states
        bins = (np.arange(0, size, self.states)[:, None] + states).ravel() if batch else states
        totals = np.bincount(bins, shares.ravel(), size)
        return totals.astype(np.float64, copy=False).reshape(*batch, self.states)
