"""Everything that a report shows, whether it comes from a scenario or from a stored run."""

from dataclasses import dataclass
from typing import NamedTuple

from bcnmesh.analysis.excerpt import Excerpt
from bcnmesh.analysis.intervals import Share
from bcnmesh.analysis.scores import Measure, Scores
from bcnmesh.analysis.state_errors import StateErrors
from bcnmesh.estimation.filter import Health
from bcnmesh.model.arrays import Floats
from bcnmesh.scenario import Scenario


class Curves(NamedTuple):
    """A quantity along the steps, NaN where it is not known."""

    steps: Floats
    by_sensor: Floats
    """steps × sensors."""
    mean: Floats
    block_steps: int = 1
    """How many steps each point is the mean of."""


class Accuracy(NamedTuple):
    """In the report's `Measure`. One run gives no intervals, so their ends equal the value."""

    curves: Curves
    fused: Share
    """By sensor."""
    alone: Share
    """The same, from each sensor's own filter."""


class Comparisons(NamedTuple):
    """Other settings on the same simulated runs."""

    rules: dict[str, Scores]
    stepped_rule: str
    step_sizes: dict[float, Scores]
    """Of `stepped_rule`."""
    losses: dict[str, dict[float, Scores]]
    """Rule → chance of loss. Empty if there is no link to lose a message on."""


@dataclass(frozen=True, eq=False)
class Findings:
    scenario: Scenario
    runs: int
    steps: int
    burn_in: int
    seed: int | None
    excerpt: Excerpt
    excerpt_seed: int | None
    accuracy: Accuracy | None
    """None if the true state is never known."""
    consensus_error: Curves | None
    """None if there is no estimate."""
    is_error_on_marginals: bool
    state_errors: StateErrors | None
    comparisons: Comparisons | None
    """None for a stored run."""
    particle_health: dict[str, Health | None]
    """By rule, or for a stored run by sensor. Empty for an exact filter."""
    notes: list[str]

    @property
    def measure(self) -> Measure:
        return Measure(len(self.scenario.variables))
