"""All the arithmetic of one node: its own filter, and its fusion rule."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from bcnmesh.estimation.filter import Health
from bcnmesh.estimation.fusion.registry import rule_named
from bcnmesh.estimation.fusion.rule import Evidence, FusionContext, Message
from bcnmesh.estimation.local import LocalFilter
from bcnmesh.model.arrays import Floats


class Estimator:
    """Each step, call `observe` and then `fuse`."""

    def __init__(self, context: FusionContext) -> None:
        self.sensor = context.sensors[context.name]
        self.local = LocalFilter(context.filter, self.sensor, len(context.variables))
        self.rule = rule_named(context.settings.method)(context)
        self._neighbours = context.neighbours
        self._sent: Message | None = None

    @property
    def health(self) -> Health | None:
        """Of the particles that the belief rests on, if any."""
        return self.rule.health or self.local.health

    def observe(self, step: int, reading: ArrayLike) -> Message:
        """Filter this step's reading, (..., channels), and make the message for the neighbours."""
        likelihood = self.sensor.likelihood(reading)
        self._sent = self.rule.message(Evidence(step, likelihood, self.local.absorb(likelihood)))
        return self._sent

    def accepts(self, sender: str, message: Message) -> bool:
        """Whether `message` may be fused. None may before the first step."""
        if self._sent is None or sender not in self._neighbours:
            return False
        return self.rule.accepts(self._sent, sender, message)

    def late(self, sender: str, message: Message) -> bool:
        """Offer, at any time, a message whose step has been fused. Returns whether it was fit."""
        is_accepted = self.accepts(sender, message)
        if is_accepted:
            self.rule.late(sender, message)
        return is_accepted

    def fuse(self, heard: Mapping[str, Message]) -> Floats:
        # In a fixed order, so that rounding does not depend on which message came first.
        return self.rule.fuse({name: heard[name] for name in self._neighbours if name in heard})
