"""Several guesses for each particle at which of its variables flipped."""

import numpy as np

from bcnmesh.estimation.particles.bits import Packing, Planes
from bcnmesh.estimation.particles.dice import Dice, coins
from bcnmesh.model.arrays import Bools, Floats, Ints
from bcnmesh.model.states import Scope

_TRIES = 4

# Otherwise most tries would be the same guess, that nothing flipped.
_MORE_FLIPS = 4
_FLIPS_A_TRY = 0.7


class Tries:
    """They are numbered through the particles, once for each round."""

    def __init__(self, planes: Planes, flips: Floats, packing: Packing, dice: Dice) -> None:
        self._planes, self._packing = planes, packing
        self._rows = rows = np.flatnonzero(flips)
        self._due = due = flips[rows]
        more = np.minimum(due * _MORE_FLIPS, _FLIPS_A_TRY / max(len(rows), 2))
        self._drawn = np.maximum(due, more)
        rounds = _TRIES if len(rows) else 1
        rolls = dice.rolled(rounds * len(rows), packing.words)
        self._flipped = coins(rolls.reshape(rounds, len(rows), packing.words), self._drawn)
        self._tried = np.tile(planes[:, None], (1, rounds, 1))
        self._tried[rows] ^= self._flipped.swapaxes(0, 1)

    def log_corrections(self) -> Floats:
        """Each try's log-weight, which makes up for drawing rare flips more often than is due."""
        due, drawn = self._due, self._drawn
        if_kept = np.log(np.divide(1 - due, 1 - drawn, np.ones(len(due)), where=drawn > due))
        gains = np.log(due / drawn) - if_kept
        sums = [self._packing.summed(flipped, gains) for flipped in self._flipped]
        logs: Floats = np.concatenate(sums) + if_kept.sum()
        return logs

    def values_of(self, scope: Scope) -> Bools:
        """variables × tries."""
        by_variable = self._tried.take(scope, axis=0).reshape(-1, self._packing.words)
        tries = len(self._flipped) * self._packing.particles
        return self._packing.unpacked(by_variable).reshape(len(scope), tries)

    def copied(self, counts: Ints) -> Planes:
        """Particles: each try as often as `counts` says."""
        packing, rounds = self._packing, len(self._flipped)
        by_particle = counts.reshape(rounds, -1).T
        stacked = np.concatenate([self._planes, *self._flipped])
        moved = packing.copied(stacked, by_particle.sum(axis=1))
        planes, flipped = np.split(moved, [len(self._planes)])
        chosen = np.tile(np.arange(rounds), packing.particles).repeat(by_particle.ravel())
        is_chosen = packing.packed(chosen == np.arange(rounds)[:, None])
        flipped = flipped.reshape(rounds, -1, packing.words) & is_chosen[:, None]
        planes[self._rows] ^= np.bitwise_or.reduce(flipped)
        return planes
