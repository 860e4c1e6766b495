"""The stationary distribution π = Q π of a chain with one closed class."""

import numpy as np

from bcnmesh.analysis.budget import Budget, MeteredTransition, OutOfReachError
from bcnmesh.analysis.perron import perron_vector
from bcnmesh.estimation.building import dense_transition
from bcnmesh.estimation.planning import dense_plan, plan_transition
from bcnmesh.model.arrays import Bools, Floats
from bcnmesh.model.network import Network, Prior

_ELIMINATED_VARIABLES_MAX = 11
_ELIMINATED_AT_ONCE = 32
_AGREEMENT = 1e-8
_TOO_SLOW = "some moves are so rare that rounding would decide the result"


def stationary_distribution(network: Network, recurrent: Bools, budget: Budget) -> Floats:
    """`recurrent` marks the closed class. Raises `OutOfReachError` rather than be wrong."""
    is_small = len(network.variables) <= _ELIMINATED_VARIABLES_MAX
    if not is_small or not budget.affords(dense_plan(network).build_work):
        return _iterated(MeteredTransition(plan_transition(network), budget), recurrent)
    stationary = np.zeros(len(recurrent))
    moves = dense_transition(network).matrix.T[np.ix_(recurrent, recurrent)]
    stationary[recurrent] = _eliminated(moves)
    return stationary


def _eliminated(moves: Floats) -> Floats:
    """Grassmann, Taksar and Heyman's elimination, on Qᵀ, which it overwrites.

    It never subtracts, so it stays accurate where rare flips make I − Q all but singular.
    """
    with np.errstate(all="ignore"):
        for end in range(len(moves), 1, -_ELIMINATED_AT_ONCE):
            start = max(1, end - _ELIMINATED_AT_ONCE)
            for last in range(end - 1, start - 1, -1):
                done = slice(last + 1, end)
                moves[last, :last] += moves[last, done] @ moves[done, :last]
                moves[:last, last] += moves[:last, done] @ moves[done, last]
                moves[:last, last] /= moves[last, :last].sum()
            moves[:start, :start] += moves[:start, start:end] @ moves[start:end, :start]
        weights = np.ones(len(moves))
        for state in range(1, len(moves)):
            weights[state] = weights[:state] @ moves[:state, state]
            weights[: state + 1] /= weights[: state + 1].sum()
    if not np.isfinite(weights).all():
        raise OutOfReachError(_TOO_SLOW)
    return weights


def _iterated(transition: MeteredTransition, recurrent: Bools) -> Floats:
    # A chain that hardly ever leaves its attractors makes any mixture of them look stationary,
    # so two unlike starts must end at the same place.
    variables = len(recurrent).bit_length() - 1
    skewed = Prior(np.linspace(0.2, 0.4, variables), is_independent=True).vector()
    one, other = (
        perron_vector(transition.predict, start, transition.budget)
        for start in (recurrent.astype(np.float64), skewed * recurrent)
    )
    if np.abs(one - other).sum() > _AGREEMENT:
        raise OutOfReachError(_TOO_SLOW)
    return one
