"""Builds a network's Q, in the form that its plan chose."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bcnmesh.estimation.blocked import BlockedTransition
from bcnmesh.estimation.rule_tables import Case, RuleTable, RuleTables
from bcnmesh.estimation.scatter import Scatter
from bcnmesh.estimation.transition import (
    DenseTransition,
    StructuredTransition,
    Transition,
    VariableNoise,
)
from bcnmesh.estimation.turns import BLOCK_VARIABLES
from bcnmesh.model.arrays import Floats
from bcnmesh.model.network import MatrixNetwork, Network, RuleNetwork
from bcnmesh.model.semitensor import LogicalMatrix, khatri_rao
from bcnmesh.model.states import over_all_states

# A step makes temporary arrays as long as a scatter, so long scatters are not joined.
_JOINED_ENTRIES_MAX = 1 << 20


_Piece = tuple[NDArray[np.int32], NDArray[np.int32], Floats]
"""A scatter while it is being built."""


def dense_transition(network: Network) -> DenseTransition:
    """For rules, Q = Σ_w P(w) F₁(w) ∗ … ∗ Fₙ(w), over the shared disturbances w."""
    flips = [_flip_matrix(chance) for chance in network.flip]
    if isinstance(network, MatrixNetwork):
        return DenseTransition(VariableNoise(flips).apply(np.asarray(network.closed_loop).T).T)
    variables = len(network.variables)
    tables = RuleTables(network)
    each_table = list(tables)
    matrix = np.zeros((1 << variables, 1 << variables))
    for chance, case in tables.cases():
        true = [over_all_states(1.0 * t.given(case), t.scope, variables) for t in each_table]
        expected = [flip @ [row, 1 - row] for flip, row in zip(flips, true, strict=True)]
        matrix += np.asarray(khatri_rao(chance * expected[0], *expected[1:]))
    return DenseTransition(matrix)


def structured_transition(network: Network) -> Transition:
    variables = len(network.variables)
    flips = [_flip_matrix(chance) for chance in network.flip]
    if isinstance(network, RuleNetwork):
        tables = RuleTables(network)
        parts = [Part.of(table) for table in tables]
        scatters = [
            each for chance, case in tables.cases() for each in _scatters(parts, case, chance)
        ]
        flips = [flip @ part.noise for flip, part in zip(flips, parts, strict=True)]
    else:
        assert isinstance(network.closed_loop, LogicalMatrix)
        scatters = [Scatter(None, network.closed_loop.ones.astype(np.int32), None)]
    if variables > BLOCK_VARIABLES and not VariableNoise(flips).is_identity:
        return BlockedTransition(scatters, flips)
    return StructuredTransition(scatters, flips)


def _flip_matrix(chance: float) -> Floats:
    return np.array([[1 - chance, chance], [chance, 1 - chance]])


@dataclass(frozen=True)
class Part:
    """One variable's move: `table`, then `noise` that does not depend on the state."""

    table: RuleTable
    noise: Floats

    @classmethod
    def of(cls, table: RuleTable) -> "Part":
        # A table with only two values is a certain bit seen through noise, as `f xor w` and
        # `f and w` are. Such a variable then costs no more than one with a plain flip.
        high, low = float(table.chances.max()), float(table.chances.min())
        if table.chances.dtype == np.bool_ or not np.isin(table.chances, (high, low)).all():
            return cls(table, np.eye(2))
        bit = table._replace(chances=table.chances == high)
        return cls(bit, np.array([[high, low], [1 - high, 1 - low]]))

    @property
    def splits(self) -> bool:
        return self.table.chances.dtype != np.bool_


def _scatters(parts: list[Part], case: Case, case_chance: float) -> list[Scatter]:
    variables = len(parts)
    target = np.zeros(1 << variables, dtype=np.int32)
    for part in parts:
        target <<= 1
        target |= over_all_states(part.table.given(case) == 0, part.table.scope, variables)
    if not any(part.splits for part in parts):
        return [Scatter(None, target, None if case_chance == 1 else np.array(case_chance))]
    source = np.arange(1 << variables, dtype=np.int32)
    pieces = [(source, target, np.full(1 << variables, case_chance))]
    for position, part in enumerate(parts):
        if part.splits:
            table = part.table.given(case).astype(np.float64, copy=False)
            true = over_all_states(table, part.table.scope, variables)
            _split(pieces, true, bit=1 << (variables - 1 - position))
    return [Scatter(*piece) for piece in pieces]


def _split(pieces: list[_Piece], chance_true: Floats, bit: int) -> None:
    """Where a variable can go either way, an entry stays for true and gains a twin for false."""
    is_uncertain = (chance_true > 0) & (chance_true < 1)
    for number in range(len(pieces)):
        source, target, chance = pieces[number]
        is_open = is_uncertain[source]
        true = chance_true[source[is_open]]
        twin = (source[is_open], target[is_open] | bit, chance[is_open] * (1 - true))
        chance[is_open] *= true
        if len(source) + len(true) <= _JOINED_ENTRIES_MAX:
            pieces[number] = (
                np.append(source, twin[0]),
                np.append(target, twin[1]),
                np.append(chance, twin[2]),
            )
        elif len(true):
            pieces.append(twin)
