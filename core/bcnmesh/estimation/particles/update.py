"""From the successors of the particles, and the step's readings, to the new particles.

Readings of single variables come first, and then those of several.

A hundred readings can put all the weight on a few particles. The weights then take only a power of
the likelihood. The rest of each reading acts on its own variables alone, by changing them in just
so many particles that their distribution moves as Bayes' rule says. This ignores what the rest says
about other variables, but keeps the cloud alive. With enough particles the power is always 1.
"""

import numpy as np

from bcnmesh.estimation.particles.bits import Packing, Planes
from bcnmesh.estimation.particles.dice import Dice
from bcnmesh.estimation.particles.joint import by_joint_readings
from bcnmesh.estimation.particles.readings import Readings
from bcnmesh.estimation.particles.single import Update, by_single_variables
from bcnmesh.model.arrays import Floats


def updated(
    planes: Planes, flips: Floats, readings: Readings, packing: Packing, dice: Dice
) -> Update:
    if not readings.joint:
        return by_single_variables(planes, flips, readings, packing, dice)
    is_deferred = np.zeros(len(flips), dtype=np.bool_)
    is_deferred[[variable for scope, _ in readings.joint for variable in scope]] = True
    is_deferred[readings.rows] = False
    update = by_single_variables(planes, flips * ~is_deferred, readings, packing, dice)
    return by_joint_readings(update, flips * is_deferred, readings.joint, packing, dice)
