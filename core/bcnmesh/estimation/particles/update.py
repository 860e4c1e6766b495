"""From the successors of the particles, and the step's readings, to the new particles.

Readings of single variables are taken fully adapted: the successors are resampled by how well each
explains them, flips allowed for, and the flips are then drawn given the readings.
Readings of several variables weigh the particles after their variables' flips.

A hundred readings can put all the weight on a few particles. The weights then take only a power of
the likelihood. The rest of each reading acts on its own variables alone, by changing them in just
so many particles that their distribution moves as Bayes' rule says. This ignores what the rest says
about other variables, but keeps the cloud alive. With enough particles the power is always 1.
"""

import math
from typing import NamedTuple

import numpy as np

from bcnmesh.estimation.particles.bits import Packing, Planes
from bcnmesh.estimation.particles.dice import Dice, coins
from bcnmesh.estimation.particles.readings import NEARLY_NEVER, Readings
from bcnmesh.estimation.particles.resampling import Weights, copies
from bcnmesh.model.arrays import Bools, Floats
from bcnmesh.model.states import index_of

# Small networks lose accuracy by tempering, and large ones gain much.
_ENOUGH_A_VARIABLE = 1.5
_ENOUGH_SHARE = 1 / 6

# Otherwise most particles would try the same guess, that nothing flipped.
_MORE_FLIPS = 8
_FLIPS_A_PARTICLE = 0.7

_TRUE_AND_FALSE = np.array([[1.0], [0.0]])
_RULED_OUT = 0.95 * math.log(NEARLY_NEVER)


class Update(NamedTuple):
    planes: Planes
    marginals: Floats
    log_evidence: float
    """Of the readings, as the cloud predicted them."""
    expected: Floats
    """For each reading, the mean of its table over the cloud."""
    effective_particles: float
    is_collapsed: bool
    is_ruled_out: bool


def after_flips(shares: Floats, flips: Floats) -> Floats:
    return shares + flips * (1 - 2 * shares)


def updated(
    planes: Planes, flips: Floats, readings: Readings, packing: Packing, dice: Dice
) -> Update:
    if not readings.joint:
        return _by_single_variables(planes, flips, readings, packing, dice)
    is_deferred = np.zeros(len(flips), dtype=np.bool_)
    is_deferred[[variable for scope, _ in readings.joint for variable in scope]] = True
    is_deferred[readings.rows] = False
    update = _by_single_variables(planes, flips * ~is_deferred, readings, packing, dice)
    return _by_joint_readings(update, flips * is_deferred, readings, packing, dice)


def _by_single_variables(
    planes: Planes, flips: Floats, readings: Readings, packing: Packing, dice: Dice
) -> Update:
    rows, tables = readings.rows, readings.tables
    # The first axis of these is over the successor's value, true and then false.
    moves = np.maximum(np.abs(_TRUE_AND_FALSE - flips.take(rows)), NEARLY_NEVER)
    ends_true = moves * tables[0]
    explained = ends_true + moves[::-1] * tables[1]
    ends_true /= explained

    logs, read_before = np.log(explained), planes.take(rows, axis=0)
    weights = Weights.from_logs(packing.summed(read_before, logs[0] - logs[1]) + logs[1].sum())
    values, power = weights.tempered(_enough(planes, packing))
    if weights.total < packing.particles:
        planes = packing.copied(planes, copies(values, packing.particles, dice.uniform()))
    shares = packing.shares(planes)
    if power < 1:
        ends_true = _with_rest(ends_true, explained ** (1 - power), shares[rows], packing)

    marginals = after_flips(shares, flips)
    marginals[rows] = _mean(ends_true, shares[rows])
    rolls = dice.rolled(*planes.shape)
    if_true, if_false = coins(rolls.take(rows, axis=0), ends_true)
    read = planes.take(rows, axis=0)
    planes = planes ^ coins(rolls, flips)
    planes[rows] = read & if_true | ~read & if_false
    expected = _mean(explained, packing.shares(read_before))
    # A weight can be as small for hundreds of unlikely readings as for one that is impossible.
    is_ruled_out = weights.log_largest < _RULED_OUT and _none_fits(read_before, logs, packing)
    return Update(
        planes, marginals, weights.log_mean, expected, weights.effective, power < 1, is_ruled_out
    )


def _none_fits(read: Planes, logs: Floats, packing: Packing) -> bool:
    if_true, if_false = (logs < _RULED_OUT)[..., None]
    return bool(np.where(packing.unpacked(read), if_true, if_false).any(axis=0).all())


def _mean(by_value: Floats, share_true: Floats) -> Floats:
    mean: Floats = share_true * by_value[0] + (1 - share_true) * by_value[1]
    return mean


def _enough(planes: Planes, packing: Packing) -> float:
    """With fewer effective particles than this, the cloud counts as collapsed."""
    return min(_ENOUGH_A_VARIABLE * len(planes), _ENOUGH_SHARE * packing.particles)


def _with_rest(ends_true: Floats, rest: Floats, shares: Floats, packing: Packing) -> Floats:
    """`ends_true`, if first each variable is changed to suit the `rest` of the likelihood."""
    # No cloud is surer than its size allows.
    true = np.minimum(np.maximum(shares, 0.5 / packing.particles), 1 - 0.5 / packing.particles)
    changed = np.maximum(1 - rest / _mean(rest, true), 0)
    moved: Floats = ends_true + changed * (ends_true[::-1] - ends_true)
    return moved


def _with_more_flips(
    planes: Planes, flips: Floats, packing: Packing, dice: Dice
) -> tuple[Planes, Floats]:
    """Flipped, and the log-weights that correct for it. Rare flips are drawn more than is due."""
    rows = np.flatnonzero(flips)
    due = flips[rows]
    drawn = np.maximum(due, np.minimum(due * _MORE_FLIPS, _FLIPS_A_PARTICLE / max(len(rows), 2)))
    flipped, planes = coins(dice.rolled(len(rows), packing.words), drawn), planes.copy()
    planes[rows] ^= flipped
    if_kept = np.log(np.divide(1 - due, 1 - drawn, np.ones(len(rows)), where=drawn > due))
    return planes, packing.summed(flipped, np.log(due / drawn) - if_kept) + if_kept.sum()


def _by_joint_readings(
    update: Update, flips: Floats, readings: Readings, packing: Packing, dice: Dice
) -> Update:
    planes, logs = _with_more_flips(update.planes, flips, packing, dice)
    marginals, expected = after_flips(update.marginals, flips), []
    is_unfit = np.zeros(packing.particles, dtype=np.bool_)
    for scope, table in readings.joint:
        values = _entries(table, packing.unpacked(planes.take(scope, axis=0)))
        logs += np.log(values)
        is_unfit |= values == NEARLY_NEVER
        expected.append(values.sum() / packing.particles)
    weights = Weights.from_logs(logs)
    values, power = weights.tempered(_enough(planes, packing))
    if weights.total < packing.particles:
        planes = packing.copied(planes, copies(values, packing.particles, dice.uniform()))
        for scope, table in readings.joint if power < 1 else ():
            block = packing.unpacked(planes.take(scope, axis=0))
            _graft(block, _entries(table, block) ** (1 - power), dice)
            planes[list(scope)] = packing.packed(block)
        marginals = packing.shares(planes)
    return Update(
        planes,
        marginals,
        update.log_evidence + weights.log_mean,
        np.append(update.expected, expected),
        min(update.effective_particles, weights.effective),
        update.is_collapsed or power < 1,
        update.is_ruled_out or bool(is_unfit.all()),
    )


def _entries(table: Floats, block: Bools) -> Floats:
    """Each particle's entry, from its values of the table's variables."""
    return np.maximum(table.take(index_of(block.T)), NEARLY_NEVER)


def _graft(block: Bools, weights: Floats, dice: Dice) -> None:
    """Resamples these rows alone, in place, and changes as few particles as can be."""
    due = weights * (len(weights) / weights.sum())
    takers, spare = np.flatnonzero(dice.uniforms(len(due)) >= due), np.maximum(due - 1, 0)
    if len(takers) and spare.any():
        block[:, takers] = block.repeat(copies(spare, len(takers), dice.uniform()), axis=1)
