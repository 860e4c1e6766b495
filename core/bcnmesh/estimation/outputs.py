"""An output's likelihood in few factors, which a small network's step need not build again.

Neighbouring channels of a sensor are merged into one with a small table, and that table's rows
are kept spread over all states. Spreading only copies, so what is kept never changes a result.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence

import numpy as np

from bcnmesh.estimation.weighting import Weighting
from bcnmesh.limits import MIB
from bcnmesh.model.semitensor import khatri_rao
from bcnmesh.model.sensor import Channel, Factor, Sensor
from bcnmesh.model.states import over_all_states

_MERGED_OUTPUTS_MAX = 16
_MERGED_VARIABLES_MAX = 6
# Smaller chances stay in factors of their own, between which a product can be rescaled.
_MERGED_CHANCE_MIN = 1e-15

_KEPT_BYTES_MAX = 8 * MIB
_KEPT_ROWS_MAX = 4096
# With more variables, a whole row takes longer to fetch than a factor takes to spread.
_KEPT_VARIABLES_MAX = 14


class OutputLikelihoods:
    """One store for all the sensors of a filter. The oldest row makes way."""

    def __init__(self, variables: int) -> None:
        self._weighting = Weighting(variables)
        self._every_variable = tuple(range(variables))
        self._capacity = min(_KEPT_ROWS_MAX, _KEPT_BYTES_MAX // (8 << variables))
        self._channels: dict[Sensor, list[Channel]] = {}
        self._kept: OrderedDict[tuple[Channel, int], Factor] = OrderedDict()

    def of(self, sensor: Sensor, output: int) -> list[Factor]:
        """H[y, :] as factors. `output` is from 1, and in range."""
        if sensor not in self._channels:
            self._channels[sensor] = _merged(sensor.channels)[::-1]
        rest, factors = output - 1, []
        for channel in self._channels[sensor]:
            rest, row = divmod(rest, len(channel.matrix))
            factors.append(self._kept.get((channel, row)) or self._factor(channel, row))
        return factors

    def _factor(self, channel: Channel, row: int) -> Factor:
        factor = Factor(channel.scope, channel.matrix[row])
        if len(self._every_variable) > _KEPT_VARIABLES_MAX:
            return factor
        if len(self._kept) >= self._capacity:
            self._kept.popitem(last=False)
        factor = Factor(self._every_variable, self._weighting.over_all_states(factor))
        self._kept[channel, row] = factor
        return factor


def _merged(channels: Sequence[Channel]) -> list[Channel]:
    """Fewer channels with the same outputs, numbered the same way."""
    merged = [channels[0]]
    for channel in channels[1:]:
        both = _both(merged[-1], channel)
        merged[-1:] = [both] if both else [merged[-1], channel]
    # A matrix from a file may be held by columns, which makes a row slow to read.
    return [Channel(each.scope, np.ascontiguousarray(each.matrix)) for each in merged]


def _both(first: Channel, second: Channel) -> Channel | None:
    scope = tuple(sorted({*first.scope, *second.scope}))
    if first.outputs * second.outputs > _MERGED_OUTPUTS_MAX or len(scope) > _MERGED_VARIABLES_MAX:
        return None
    tables = [
        over_all_states(each.matrix, tuple(map(scope.index, each.scope)), len(scope))
        for each in (first, second)
    ]
    if math.prod(table[table > 0].min() for table in tables) < _MERGED_CHANCE_MIN:
        return None
    return Channel(scope, np.asarray(khatri_rao(*tables)))
