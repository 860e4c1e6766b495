"""Several runs of a whole network at once, on the estimators that nodes use.

The runs of a batch share their injected faults, which are those of its first seed.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bcnmesh.errors import RunError, quoted
from bcnmesh.estimation.central import CENTRAL, CentralFilter
from bcnmesh.estimation.estimate import estimate_from
from bcnmesh.estimation.estimator import Estimator
from bcnmesh.estimation.fusion.registry import BUILT_IN
from bcnmesh.estimation.fusion.rule import FusionSettings, Message
from bcnmesh.estimation.station import Station
from bcnmesh.model.arrays import Bools, Floats, Ints
from bcnmesh.model.faults import SensorFaults, fault_seed
from bcnmesh.model.trajectory import stretches
from bcnmesh.scenario import Scenario

# Enough runs to spread the cost of NumPy's calls, and few enough to stay in the cache.
_BATCH_RUNS = 512
_BATCH_ENTRIES = 1 << 18
_FAULT_SCHEDULES = 20


class Beliefs(NamedTuple):
    fused: Floats
    """sensors × runs × (states or variables)."""
    local: Floats | None
    """sensors × runs × states. `central` has no local filters."""


def entries_per_run(scenario: Scenario) -> int:
    """The numbers in one belief and one likelihood for every sensor."""
    belief = scenario.belief_entries
    return sum(
        max(belief, sum(channel.matrix.shape[1] for channel in sensor.channels))
        for sensor in scenario.sensors
    )


def batch_runs(scenario: Scenario, runs: int, fault_schedules: int = _FAULT_SCHEDULES) -> int:
    """It never depends on the workers, since rounding may depend on an array's shape."""
    most = runs // fault_schedules if scenario.faults.are_random else _BATCH_RUNS
    return max(1, min(most, _BATCH_RUNS, _BATCH_ENTRIES // entries_per_run(scenario)))


class Nodes:
    """Every sensor's estimator, in lockstep."""

    def __init__(self, scenario: Scenario, fusion: FusionSettings, seed: int) -> None:
        self._method = fusion.method
        self._contexts = {
            name: scenario.fusion_context(name, fusion) for name in scenario.graph.names
        }
        # A built-in rule accepts whatever it sends, so the check would only cost time.
        is_trusted, dice = fusion.method in BUILT_IN, fault_seed(seed)
        self._stations = {
            name: Station(context, scenario.faults, dice, Counter(), trusts_senders=is_trusted)
            for name, context in self._contexts.items()
        }
        self._stand_ins: dict[str, tuple[Floats, Floats]] = {}
        self.sent: dict[str, Message] = {}

    def advance(self, step: int, readings: Sequence[ArrayLike]) -> Beliefs:
        nodes = list(zip(self._stations.items(), readings, strict=True))
        self.sent = {
            name: station.observe(step, reading)
            for (name, station), reading in nodes
            if not station.is_down(step)
        }
        fused, local = zip(
            *(
                (station.fuse(self.sent), station.estimator.local.belief)
                if name in self.sent
                else self._stand_in(name, reading)
                for (name, station), reading in nodes
            ),
            strict=True,
        )
        if len({belief.shape for belief in fused}) > 1:
            raise RunError(
                f"the rule {quoted(self._method)} gives whole beliefs at some sensors and "
                "marginals at others"
            )
        return Beliefs(np.stack(fused), np.stack(local))

    def _stand_in(self, name: str, reading: ArrayLike) -> tuple[Floats, Floats]:
        """For a node that is down: the beliefs of one that has heard nothing."""
        if name not in self._stand_ins:
            ignorant = Estimator(self._contexts[name])
            ignorant.observe(1, np.zeros_like(reading))
            self._stand_ins[name] = ignorant.fuse({}), ignorant.local.belief
        return self._stand_ins[name]


class _Centre:
    """Gives every sensor the central filter's belief, from the readings that reach any node."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._filter = CentralFilter(scenario.shared_filter, scenario.sensors)
        self._faults = [
            SensorFaults(scenario.faults, fault_seed(seed), name) for name in scenario.graph.names
        ]

    def advance(self, step: int, readings: Sequence[ArrayLike]) -> Beliefs:
        belief = self._filter.update(
            [
                np.zeros_like(reading)
                if own.is_down(step) or own.loses_observation(step)
                else reading
                for own, reading in zip(self._faults, readings, strict=True)
            ]
        )
        return Beliefs(np.broadcast_to(belief, (len(readings), *belief.shape)), None)


def play(
    scenario: Scenario, fusion: FusionSettings, seeds: Sequence[int], steps: int
) -> Iterator[tuple[Bools, Beliefs]]:
    """For steps 1 to `steps` of one run a seed: the true states, and what the sensors believe."""
    is_central = fusion.method == CENTRAL
    network = _Centre(scenario, seeds[0]) if is_central else Nodes(scenario, fusion, seeds[0])
    for step, (truth, readings) in enumerate(islice(_observed(scenario, seeds), steps), 1):
        yield truth, network.advance(step, readings)


def play_judged(
    scenario: Scenario, fusion: FusionSettings, seeds: Sequence[int], steps: int
) -> Iterator[tuple[Bools, Beliefs]]:
    """As `play`, with sensors × runs × variables of what is wrong. A node that is down has all."""
    is_down = down_at(scenario)
    for step, (truth, beliefs) in enumerate(play(scenario, fusion, seeds, steps), 1):
        is_wrong = estimate_from(beliefs.fused, len(scenario.variables)).state != truth
        if scenario.faults.crashes and beliefs.local is not None:
            is_wrong[is_down(step)] = True
        yield is_wrong, beliefs


def down_at(scenario: Scenario) -> Callable[[int], Bools]:
    """From a step to whether each sensor is in an injected crash."""
    sensors = [SensorFaults(scenario.faults, 0, name) for name in scenario.graph.names]
    return lambda step: np.array([sensor.is_down(step) for sensor in sensors])


def _observed(scenario: Scenario, seeds: Sequence[int]) -> Iterator[tuple[Bools, list[Ints]]]:
    for truth, readings in stretches(scenario.network, scenario.prior, scenario.sensors, seeds):
        for offset, state in enumerate(truth):
            yield state, [outputs[offset] for outputs in readings]
