"""Blocking on the sockets that a machine awaits, which is quicker than a turn of the event loop."""

import time
from collections.abc import Sequence

from bcnmesh_proto.machine import Stride
from bcnmesh_proto.publisher import Publisher
from bcnmesh_proto.subscriber import Subscriber


def frame_from_each(subscribers: Sequence[Subscriber], until: float) -> list[bytes]:
    """In their order, up to the first that is slow."""
    payloads = []
    for subscriber in subscribers:
        if time.monotonic() >= until or (payload := subscriber.receive(True)) is None:
            break
        payloads.append(payload)
    return payloads


def run_stride(
    stride: Stride, subscribers: Sequence[Subscriber], publisher: Publisher, until: float
) -> tuple[list[bytes], float]:
    """Returns the frames that it did not take, and the seconds that it was busy."""
    busy_s = 0.0
    while True:
        payloads, now = frame_from_each(subscribers, until), time.monotonic()
        if len(payloads) < len(subscribers) or (share := stride.take(payloads)) is None:
            stride.end(now)
            return payloads, busy_s
        publisher.share(share, now)
        busy_s += time.monotonic() - now
