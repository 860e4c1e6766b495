"""`consensus`: Yang and Huang's stochastic average consensus filter (equation 20)."""

from collections.abc import Mapping

import numpy as np

from bcnmesh.estimation.estimate import marginals_of
from bcnmesh.estimation.fusion.rule import (
    ROUNDED_ONE,
    Evidence,
    FusionContext,
    FusionRule,
    Message,
    is_within,
)
from bcnmesh.model.arrays import Floats
from bcnmesh.model.graph import Graph

WHOLE_VECTOR_VARIABLES_MAX = 12

# θ can leave [0, 1] at a large step size, but a neighbour's must not make ours overflow.
_FUSED_MAGNITUDE = 1e6


def step_size_limit(graph: Graph) -> float:
    """Assumption 3: ρ must be below this."""
    return 2 / (1 + 3 * graph.max_degree)


def default_step_size(graph: Graph) -> float:
    """The largest ρ that keeps every θ a probability vector."""
    return 1 / (1 + 2 * graph.max_degree)


class Consensus(FusionRule):
    """θˢ(k) = (1 − ρ(1 + 2dₛ)) θˢ(k−1) + ρ [eˢ(k) + Σⱼ aₛⱼ (θʲ(k−1) + eʲ(k))].

    A neighbour that was not heard drops out of the sum and of dₛ. The rule is linear, so for a
    large network it runs on the marginals and gives exactly the marginals of θ.
    """

    uses_step_size = True
    takes_particles = True

    def __init__(self, context: FusionContext) -> None:
        super().__init__(context)
        self._on_marginals = len(context.variables) > WHOLE_VECTOR_VARIABLES_MAX
        self._fused = self._local = self._carried(np.asarray(context.filter.prior))

    def message(self, evidence: Evidence) -> Message:
        self._local = self._carried(evidence.local)
        if self._fused.shape != self._local.shape:
            self._fused = np.broadcast_to(self._fused, self._local.shape)
        return {"local": self._local, "fused": self._fused}

    def fuse(self, heard: Mapping[str, Message]) -> Floats:
        step_size, weights = self.context.settings.step_size, self.context.neighbours
        inflow, degree = self._local, 0.0
        for neighbour, message in heard.items():
            weight = weights[neighbour]
            inflow = inflow + weight * (message["fused"] + message["local"])
            degree += weight
        self._fused = (1 - step_size * (1 + 2 * degree)) * self._fused + step_size * inflow
        return self._fused

    def accepts(self, own: Message, sender: str, message: Message) -> bool:
        return (
            super().accepts(own, sender, message)
            and is_within(message["local"], 0.0, ROUNDED_ONE)
            and is_within(message["fused"], -_FUSED_MAGNITUDE, _FUSED_MAGNITUDE)
        )

    def _carried(self, belief: Floats) -> Floats:
        return marginals_of(belief, len(self.context.variables)) if self._on_marginals else belief
