"""Readings of several variables at once, which weigh the particles after their flips.

Flips cannot be drawn given such readings, so each particle tries several, and the new particles are
drawn from all the tries.
"""

import numpy as np
from numpy.typing import NDArray

from bcnmesh.estimation.particles.bits import Packing
from bcnmesh.estimation.particles.dice import Dice
from bcnmesh.estimation.particles.readings import NEARLY_NEVER
from bcnmesh.estimation.particles.resampling import Weights, copies, enough_effective
from bcnmesh.estimation.particles.single import Update, after_flips
from bcnmesh.estimation.particles.tries import Tries
from bcnmesh.model.arrays import Bools, Floats
from bcnmesh.model.sensor import Factor
from bcnmesh.model.states import index_of_columns

# In a large network a particle's tries differ in few of the variables, and so count as one.
_VARIABLES_A_TRY = 25
_KIND_MIXER = np.uint16(40503)


def by_joint_readings(
    update: Update, flips: Floats, readings: list[Factor], packing: Packing, dice: Dice
) -> Update:
    tries = Tries(update.planes, flips, packing, dice)
    logs, expected = tries.log_corrections(), []
    least, kinds = np.ones(len(logs)), np.zeros(len(logs), dtype=np.uint16)
    for scope, table in readings:
        entries = index_of_columns(tries.values_of(scope))
        values = _at(table, entries)
        logs += np.log(values)
        np.minimum(least, values, out=least)
        expected.append(values.sum() / len(values))
        kinds *= _KIND_MIXER
        kinds += entries
    weights = Weights.from_logs(logs)
    variables = len(update.planes)
    tries_for_one = min(max(variables / _VARIABLES_A_TRY, 1), len(logs) / packing.particles)
    values, power = weights.tempered(tries_for_one * enough_effective(variables, packing.particles))
    # Side by side, equal tries get their due number of copies together, and not each by chance.
    order, counts = kinds.argsort(kind="stable"), np.empty(len(logs), dtype=np.intp)
    counts[order] = copies(values[order], packing.particles, dice.uniform())
    planes = tries.copied(counts)
    for scope, table in readings if power < 1 else ():
        block = packing.unpacked(planes.take(scope, axis=0))
        _graft(block, _at(table, index_of_columns(block)) ** (1 - power), dice)
        planes[list(scope)] = packing.packed(block)
    is_even = weights.total == len(logs)
    return Update(
        planes,
        after_flips(update.marginals, flips) if is_even else packing.shares(planes),
        update.log_evidence + weights.log_mean,
        np.append(update.expected, expected),
        min(update.effective_particles, weights.effective),
        update.is_collapsed or power < 1,
        update.is_ruled_out or bool(least.max() == NEARLY_NEVER),
    )


def _at(table: Floats, entries: NDArray[np.unsignedinteger]) -> Floats:
    return np.maximum(table, NEARLY_NEVER).take(entries, mode="clip")


def _graft(block: Bools, weights: Floats, dice: Dice) -> None:
    """Resamples these rows alone, in place, and changes as few particles as can be."""
    due = weights * (len(weights) / weights.sum())
    takers, spare = np.flatnonzero(dice.uniforms(len(due)) >= due), np.maximum(due - 1, 0)
    if len(takers) and spare.any():
        block[:, takers] = block.repeat(copies(spare, len(takers), dice.uniform()), axis=1)
