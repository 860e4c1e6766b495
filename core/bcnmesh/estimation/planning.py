"""Chooses how a network's Q is held, and refuses what would be too costly before building it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bcnmesh.errors import InputError
from bcnmesh.estimation.building import Part, dense_transition, structured_transition
from bcnmesh.estimation.rule_tables import RuleTables
from bcnmesh.estimation.transition import (
    Transition,
)
from bcnmesh.limits import DENSE_VARIABLES_MAX, EXACT_VARIABLES_MAX, MIB, TRANSITION_BYTES_MAX
from bcnmesh.model.network import MatrixNetwork, Network, RuleNetwork
from bcnmesh.model.semitensor import LogicalMatrix
from bcnmesh.model.states import over_all_states

# Up to here one matrix product beats the structured filter's several calls.
_ALWAYS_DENSE_VARIABLES = 7
_DENSE_BUILD_ENTRIES_MAX = 1 << 29
_PLAIN_ENTRY_BYTES = 4
_SPLIT_ENTRY_BYTES = 16
CALL_WORK = 1000
"""What one call of NumPy costs, however small its arrays."""


class Plan(NamedTuple):
    """Work is a rough count, in units of one array entry fetched from a scattered place."""

    kind: str
    build: Callable[[], Transition]
    build_work: int
    step_work: int


def plan_transition(network: Network) -> Plan:
    variables = len(network.variables)
    if variables > EXACT_VARIABLES_MAX:
        raise InputError(
            f"the network has {variables:,} variables, and the exact filter takes at most "
            f"{EXACT_VARIABLES_MAX}"
        )
    if isinstance(network, MatrixNetwork):
        if isinstance(network.closed_loop, LogicalMatrix):
            return _structured_plan(network, cases=1, size=_PLAIN_ENTRY_BYTES << variables)
        return dense_plan(network)
    tables = RuleTables(network)
    if variables <= _ALWAYS_DENSE_VARIABLES:
        return dense_plan(network)
    size = _structured_bytes(tables, variables)
    entries = 4**variables
    if (
        variables <= DENSE_VARIABLES_MAX
        and size > 2 * entries
        and entries << len(tables.shared) <= _DENSE_BUILD_ENTRIES_MAX
    ):
        return dense_plan(network)
    if size > TRANSITION_BYTES_MAX:
        raise InputError(
            f"the network is too costly to filter exactly: with {variables} variables, its "
            "probabilistic rules and disturbances give so many transitions that each node would "
            f"need over {TRANSITION_BYTES_MAX // MIB} MiB to list them. Noise given as plant.flip "
            "costs nothing"
        )
    return _structured_plan(network, 1 << len(tables.shared), size)


def dense_plan(network: Network) -> Plan:
    variables = len(network.variables)
    cases = 1 << len(RuleTables(network).shared) if isinstance(network, RuleNetwork) else 1
    entries = 4**variables
    build_work = cases * (2 * entries + 12 * variables * CALL_WORK)
    return Plan("dense", partial(dense_transition, network), build_work, entries // 5 + CALL_WORK)


def _structured_plan(network: Network, cases: int, size: int) -> Plan:
    variables = len(network.variables)
    scatter_work = size // _PLAIN_ENTRY_BYTES + 3 * cases * CALL_WORK
    noise_work = (variables << variables) // 8 + variables * CALL_WORK
    build = partial(structured_transition, network)
    return Plan("structured", build, variables * scatter_work, scatter_work + noise_work)


def _structured_bytes(tables: RuleTables, variables: int) -> int:
    """What the scatters would take; counting stops once that is past the limit."""
    entries = 1 << (variables + len(tables.shared))
    size = entries * _PLAIN_ENTRY_BYTES
    if size > TRANSITION_BYTES_MAX:
        return size
    doublings = None
    for part in map(Part.of, tables):
        if not part.splits:
            continue
        size = entries * _SPLIT_ENTRY_BYTES
        if size <= TRANSITION_BYTES_MAX:
            chances = part.table.chances
            is_open = part.table._replace(chances=(chances > 0) & (chances < 1))
            if doublings is None:
                doublings = np.zeros((1 << len(tables.shared), 1 << variables), dtype=np.uint8)
            for row, (_, case) in zip(doublings, tables.cases(), strict=True):
                row += over_all_states(is_open.given(case) != 0, is_open.scope, variables)
            counts = np.bincount(doublings.ravel()).tolist()
            size = _SPLIT_ENTRY_BYTES * sum(count << k for k, count in enumerate(counts))
        if size > TRANSITION_BYTES_MAX:
            break
    return size
