"""The exact Bayesian filter's two operations, on vectors over all states."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from bcnmesh.estimation.transition import Transition
from bcnmesh.model.arrays import Bools, Floats
from bcnmesh.model.sensor import Factor
from bcnmesh.model.states import block_shape, positions

# A long product of factors is rescaled this often, so that it cannot underflow.
_FACTORS_PER_RESCALE = 16

# Up to here a product with ones is a quicker sum than NumPy's own, and as accurate as is needed.
_DOT_SUM_STATES_MAX = 1 << 12

_NOT_RULED_OUT = np.zeros((), dtype=np.bool_)
_NOT_RULED_OUT.flags.writeable = False

_positions = lru_cache(maxsize=1024)(positions)


class ExactFilter:
    """Holds no belief of its own, so one serves any number of sensors and runs."""

    def __init__(self, transition: Transition, prior: Floats) -> None:
        self.transition = transition
        self.prior = prior
        self.prior.flags.writeable = False
        self._variables = transition.states.bit_length() - 1
        self._blocks = block_shape(self._variables)
        is_short = transition.states <= _DOT_SUM_STATES_MAX
        self._total: Callable[[Floats], float] = (
            np.ones(transition.states).dot if is_short else np.add.reduce
        )

    def predict(self, belief: Floats) -> Floats:
        """P(x(k−1) | y) → P(x(k) | y)."""
        return self.transition.predict(belief)

    def condition(
        self, belief: Floats, likelihood: Sequence[Factor], fallback: Sequence[Factor] | None = None
    ) -> tuple[Floats, Bools]:
        """P(x) and P(y | x) → P(x | y), and for each run whether the belief ruled y out.

        Where it did, the result restarts from the normalised `fallback`, by default the
        likelihood itself.
        """
        return self.normalised(
            self.weighted(belief, likelihood), likelihood if fallback is None else fallback
        )

    def normalised(self, weights: Floats, fallback: Sequence[Factor]) -> tuple[Floats, Bools]:
        """`weights` scaled to sum to 1; where all are zero, `fallback` scaled so instead."""
        if weights.ndim == 1 and (whole := self._total(weights)):
            return weights / whole, _NOT_RULED_OUT
        total = weights.sum(axis=-1, keepdims=True)
        is_zero = total == 0
        if is_zero.any():
            restart = self.weighted(np.ones(self.transition.states), fallback)
            # The fallback too is zero everywhere if a live sensor contradicts its own model.
            restart = np.where(restart.any(axis=-1, keepdims=True), restart, 1.0)
            weights = np.where(is_zero, restart, weights)
            total = weights.sum(axis=-1, keepdims=True)
        return weights / total, is_zero[..., 0]

    def weighted(self, belief: Floats, likelihood: Sequence[Factor]) -> Floats:
        """The belief times every factor, up to a constant."""
        for count, (scope, table) in enumerate(likelihood, 1):
            if len(scope) == self._variables:
                belief = belief * table
            else:
                spread = table.take(_positions(scope, self._variables), axis=-1)
                product = belief.reshape(belief.shape[:-1] + self._blocks) * spread
                belief = product.reshape(*product.shape[: -len(self._blocks)], -1)
            if count % _FACTORS_PER_RESCALE == 0:
                peak = belief.max(axis=-1, keepdims=True)
                belief /= np.where(peak > 0, peak, 1.0)
        return belief
