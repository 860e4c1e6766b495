"""`central`: one filter with every reading. No network can do better, so studies compare to it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bcnmesh.estimation.filter import AnyFilter, Health, health_of
from bcnmesh.model.arrays import Floats
from bcnmesh.model.sensor import Factor, Sensor

CENTRAL = "central"


class CentralFilter:
    def __init__(self, filter: AnyFilter, sensors: Sequence[Sensor]) -> None:
        self._filter = filter
        self._sensors = sensors
        self._held = filter.prior
        self.restarts = 0
        """How often the readings contradicted each other or the prediction, and were ignored."""

    @property
    def belief(self) -> Floats:
        return np.asarray(self._held)

    @property
    def health(self) -> Health | None:
        return health_of(self._held)

    def update(self, readings: Sequence[ArrayLike]) -> Floats:
        """Take one step with each sensor's reading, (..., channels)."""
        predicted = self._filter.predict(self._held)
        likelihood = [
            factor
            for sensor, reading in zip(self._sensors, readings, strict=True)
            for factor in sensor.likelihood(reading)
        ]
        self._held, is_contradicted = self._filter.condition(
            predicted, likelihood, fallback=_as_likelihood(predicted)
        )
        self.restarts += int(np.count_nonzero(is_contradicted))
        return self.belief


def _as_likelihood(predicted: object) -> list[Factor]:
    """The fallback that keeps the prediction. Particles keep it by themselves."""
    if not isinstance(predicted, np.ndarray):
        return []
    return [Factor(tuple(range(predicted.shape[-1].bit_length() - 1)), predicted)]
