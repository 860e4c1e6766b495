"""What a process has sent to the collector, held until the collector has stored it."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from bcnmesh.limits import MIB

OUTBOX_BYTES_MAX = 32 * MIB
# Well inside ZeroMQ's own queue, which would drop the excess of a long backlog.
_IN_FLIGHT_FRAMES_MAX = 256
_FRAME_OVERHEAD_BYTES = 200


class _Held(NamedTuple):
    after: int
    step: int
    payload: bytes

    @property
    def size(self) -> int:
        return len(self.payload) + _FRAME_OVERHEAD_BYTES


class Outbox:
    """Parcels cover consecutive ranges of steps. When it is full, the oldest are dropped."""

    def __init__(self, bytes_max: int, after: int = 0) -> None:
        self.last_step = after
        self._bytes_max = bytes_max
        self._bytes = 0
        self._in_flight: deque[_Held] = deque()
        self.unsent: deque[_Held] = deque()

    @property
    def held_after(self) -> int:
        """Everything after this step can still be sent again."""
        oldest = self._in_flight or self.unsent
        return oldest[0].after if oldest else self.last_step

    @property
    def sent_through(self) -> int:
        return self.unsent[0].after if self.unsent else self.last_step

    def add(self, step: int, payload: bytes) -> None:
        """`payload` covers the steps after `last_step`, up to `step`."""
        self.unsent.append(_Held(self.last_step, step, payload))
        self._bytes += self.unsent[-1].size
        self.last_step = step
        while self._bytes > self._bytes_max and len(self._in_flight) + len(self.unsent) > 1:
            self._bytes -= (self._in_flight or self.unsent).popleft().size

    def take_sendable(self, *, hears_collector: bool) -> Iterator[bytes]:
        """A collector that is not heard may still be listening, so nothing is kept from it."""
        while self.unsent and (len(self._in_flight) < _IN_FLIGHT_FRAMES_MAX or not hears_collector):
            self._in_flight.append(self.unsent.popleft())
            yield self._in_flight[-1].payload

    def release_through(self, step: int) -> None:
        for queue in (self._in_flight, self.unsent):
            # A parcel of no steps is not known to be stored, so it goes out at least once.
            while queue and queue[0].step <= step - (queue is self.unsent):
                self._bytes -= queue.popleft().size

    def rewind_to(self, after: int) -> None:
        while self._in_flight and self._in_flight[-1].step >= after:
            self.unsent.appendleft(self._in_flight.pop())
