"""How a stored run went: accuracy alone and fused, consensus error, and what was lost."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter

import numpy as np

from bcnmesh.analysis.consensus_error import consensus_error
from bcnmesh.analysis.scores import Measure
from bcnmesh_collector.reader import RunInfo, StoredIncident, StoredRow, StoredRun


@dataclass
class Tally:
    """Counts over rows: one sensor's, or all."""

    rows: int = 0
    missing: int = 0
    judged: int = 0
    """Rows whose true state is known."""
    right_alone: int = 0
    right_fused: int = 0
    wrong_bits_alone: int = 0
    wrong_bits_fused: int = 0
    error_sum: float = 0.0

    def add(self, row: StoredRow, error: float) -> None:
        self.rows += 1
        self.missing += len(row.missing)
        self.error_sum += error
        if row.truth is not None:
            truth = int(row.truth, 2)
            self.judged += 1
            self.right_alone += row.local_estimate == row.truth
            self.right_fused += row.estimate == row.truth
            self.wrong_bits_alone += (int(row.local_estimate, 2) ^ truth).bit_count()
            self.wrong_bits_fused += (int(row.estimate, 2) ^ truth).bit_count()

    def mistakes(self, measure: Measure) -> tuple[int, int]:
        """Alone and fused: wrong states, or in a large model wrong variables."""
        if measure.is_whole_state:
            return self.judged - self.right_alone, self.judged - self.right_fused
        return self.wrong_bits_alone, self.wrong_bits_fused


@dataclass(frozen=True)
class Summary:
    info: RunInfo
    variables: int
    by_sensor: dict[str, Tally]
    total: Tally
    is_error_on_marginals: bool
    counters: dict[str, dict[str, int]]
    incidents: list[StoredIncident]
    gaps: list[tuple[str, int, int]]

    @property
    def measure(self) -> Measure:
        return Measure(self.variables)

    def counts(self, counter: str) -> dict[str, int]:
        """By sensor, for those at which it is not 0."""
        return {name: own[counter] for name, own in self.counters.items() if own.get(counter)}


def summarise(run: StoredRun) -> Summary:
    by_sensor = {sensor: Tally() for sensor in run.sensors}
    is_on_marginals = False
    for _, group in groupby(run.rows(), attrgetter("step")):
        rows = list(group)
        is_on_marginals = is_on_marginals or any(row.belief is None for row in rows)
        pairs = [
            (row.marginals, row.local_marginals) if is_on_marginals else (row.belief, row.local)
            for row in rows
        ]
        fused, local = np.array(pairs).swapaxes(0, 1)
        for row, error in zip(rows, consensus_error(fused, local).tolist(), strict=True):
            by_sensor[row.sensor].add(row, error)
    return Summary(
        run.info,
        len(run.variables),
        by_sensor,
        _total(by_sensor.values()),
        is_on_marginals,
        run.counters(),
        run.incidents(),
        run.gaps(),
    )


def _total(tallies: Iterable[Tally]) -> Tally:
    return Tally(*map(sum, zip(*(vars(each).values() for each in tallies), strict=True)))
