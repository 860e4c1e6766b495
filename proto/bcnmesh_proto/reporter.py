"""What node and plant share: they report to a collector that may come and go.

Each parcel says which step the one before it ended at. The collector takes parcels only in that
order, asks again from a hole, and acknowledges in its statuses what it has stored.
"""

from abc import abstractmethod
from collections import deque

from bcnmesh_proto.codec import encode
from bcnmesh_proto.machine import Machine, Output
from bcnmesh_proto.messages import INCIDENTS_MAX, AnyMessage, Incident, Parcel, Resend, Status
from bcnmesh_proto.outbox import OUTBOX_BYTES_MAX, Outbox
from bcnmesh_proto.peer import Peer
from bcnmesh_proto.topics import COLLECTOR, TO_COLLECTOR


class Reporter(Machine):
    def _open_outbox(self, after: int = 0) -> None:
        self._outbox = Outbox(OUTBOX_BYTES_MAX, after)
        self._incidents: deque[Incident] = deque(maxlen=INCIDENTS_MAX)

    @property
    @abstractmethod
    def _has_collector(self) -> bool:
        """Whether the run has one at all."""

    def advance(self, now: float) -> Output:
        if self._outbox.unsent:
            self._send_parcels()
        return super().advance(now)

    def _post(self, parcel: Parcel) -> None:
        """`parcel` follows on from `_outbox.last_step`, and carries `_incidents`."""
        if parcel.step > parcel.after:
            self._incidents.clear()  # Only a parcel with steps in it is sure to be stored.
        self._outbox.add(parcel.step, encode(parcel))
        self._send_parcels()

    def _send_parcels(self) -> None:
        for payload in self._outbox.take_sendable(hears_collector=self.peers[COLLECTOR].is_present):
            self._send_encoded(TO_COLLECTOR, payload)
        if not self._has_collector:
            self._outbox.release_through(self._outbox.last_step)

    def _record(self, incident: Incident) -> None:
        self._incidents.append(incident)

    def _step_on(self, topic: bytes) -> int:
        return self._outbox.sent_through if topic == TO_COLLECTOR else super()._step_on(topic)

    def _status_on(self, topic: bytes) -> Status:
        status = super()._status_on(topic)
        if topic == TO_COLLECTOR:
            status.held_after, status.finished = self._outbox.held_after, self.step
            status.waiting_for = tuple(
                name for name in self._absent if name != COLLECTOR or self._has_collector
            )
        return status

    def _notice_status(self, peer: Peer, status: Status) -> None:
        super()._notice_status(peer, status)
        if peer.name == COLLECTOR and status.run == self.run and status.stored is not None:
            self._outbox.release_through(status.stored)

    def _handle(self, peer: Peer, message: AnyMessage, now: float) -> None:
        if isinstance(message, Resend) and peer.name == COLLECTOR:
            self._outbox.rewind_to(message.after)
            self._send_status(TO_COLLECTOR)  # It shows whether the hole can still be filled.
        else:
            super()._handle(peer, message, now)
