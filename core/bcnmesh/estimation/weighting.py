"""A vector over all states times a likelihood's factors, in as few passes as can be."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from bcnmesh.model.arrays import Floats
from bcnmesh.model.sensor import Factor
from bcnmesh.model.states import Scope, block_shape, positions

# A long product is checked after this many factors, and rescaled if it nears underflow.
_FACTORS_PER_CHECK = 16
_RESCALED_BELOW = 1e-20
# Factors are multiplied together first while their product is this much shorter than the vector.
_JOINED_SHORTER_BY = 4
# NumPy copies rows that are shorter than its buffer, which can take ten times as long.
_BUFFER_ENTRIES = 256

_positions = lru_cache(maxsize=1024)(positions)


class Weighting:
    def __init__(self, variables: int) -> None:
        self._variables = variables
        self._blocks = block_shape(variables)
        self._joined_entries_max = (1 << variables) // _JOINED_SHORTER_BY

    def product(self, vector: Floats, factors: Sequence[Factor], is_spare: bool = False) -> Floats:
        """Up to a constant. A spare vector may be overwritten."""
        if len(factors) > _FACTORS_PER_CHECK:
            for start in range(0, len(factors), _FACTORS_PER_CHECK):
                if start:
                    _rescale(vector)
                some = factors[start : start + _FACTORS_PER_CHECK]
                vector = self.product(vector, some, is_spare or start > 0)
            return vector
        if len(self._blocks) > 1 and any(len(scope) < self._variables for scope, _ in factors):
            return self._product_in_blocks(vector, factors, is_spare)
        for scope, table in factors:
            is_whole = len(scope) == self._variables
            spread = table if is_whole else self._spread(scope, table)
            fits = is_spare and (spread.ndim == 1 or spread.shape == vector.shape)
            vector, is_spare = np.multiply(vector, spread, vector if fits else None), True
        return vector

    def over_all_states(self, factor: Factor) -> Floats:
        """For a factor with no batch axis."""
        if len(factor.scope) == self._variables:
            return factor.table
        spread = self._spread(*factor)
        return spread if len(self._blocks) == 1 else np.broadcast_to(spread, self._blocks).ravel()

    def _product_in_blocks(
        self, vector: Floats, factors: Sequence[Factor], is_spare: bool
    ) -> Floats:
        axes = len(self._blocks)
        with np.errstate():  # Restores the buffer's size.
            np.setbufsize(_BUFFER_ENTRIES)
            for spread in self._joined(factors):
                blocks = vector.reshape(vector.shape[:-1] + self._blocks)
                fits = is_spare and spread.shape[:-axes] in ((), vector.shape[:-1])
                product = np.multiply(blocks, spread, blocks if fits else None)
                vector, is_spare = product.reshape(*product.shape[:-axes], -1), True
        return vector

    def _joined(self, factors: Sequence[Factor]) -> Iterator[Floats]:
        """Arrays that broadcast to the blocks, and have the same product as `factors`."""
        joined = None
        for scope, table in factors:
            if len(scope) == self._variables:
                yield table.reshape(table.shape[:-1] + self._blocks)
                continue
            spread = self._spread(scope, table)
            if joined is None:
                joined = spread
            elif self._entries(joined, spread) <= self._joined_entries_max:
                joined = joined * spread
            else:
                yield joined
                joined = spread
        if joined is not None:
            yield joined

    def _entries(self, first: Floats, second: Floats) -> int:
        """In one run of their product."""
        axes = len(self._blocks)
        return math.prod(map(max, first.shape[-axes:], second.shape[-axes:]))

    def _spread(self, scope: Scope, table: Floats) -> Floats:
        entries = _positions(scope, self._variables)
        # Indexing is the quicker, but it would put a batch's axes last in memory.
        return table[entries] if table.ndim == 1 else table.take(entries, axis=-1)


def _rescale(vector: Floats) -> None:
    peak = vector.max(axis=-1, keepdims=True)
    is_faint = (peak > 0) & (peak < _RESCALED_BELOW)
    if is_faint.any():
        vector /= np.where(is_faint, peak, 1.0)
