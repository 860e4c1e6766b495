import asyncio
import socket
import time

import pytest

from bcnmesh_collector.dashboard.listener import listen
from bcnmesh_collector.dashboard.server import serving
from bcnmesh_collector.dashboard.source import RunSource


@pytest.mark.parametrize("turns", range(2, 6))
def test_a_client_that_connects_as_the_server_ends_is_hung_up_on(turns):
    listener = listen("0", ())

    async def serve(client):
        async with serving(listener, RunSource(None)):
            client.connect(("127.0.0.1", listener.address.port))
            for _ in range(turns):
                await asyncio.sleep(0)

    with socket.socket() as client:
        client.settimeout(30)
        asyncio.run(serve(client))
        assert client.recv(1) == b""


class HeldSource(RunSource):
    """Answers only when told to."""

    def __init__(self, path):
        super().__init__(path)
        self.asked, self.released = asyncio.Event(), asyncio.Event()

    async def read(self, reading):
        self.asked.set()
        await self.released.wait()
        return "running"


def reply_while_ending(path, as_it_ends):
    listener = listen("0", ())

    async def serve(client):
        source = HeldSource(path)
        async with serving(listener, source):
            client.connect(("127.0.0.1", listener.address.port))
            client.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            await source.asked.wait()
            as_it_ends(asyncio.get_running_loop(), source.released.set)

    with socket.socket() as client:
        client.settimeout(30)
        asyncio.run(serve(client))
        return client.recv(1000)


def test_a_reply_under_way_is_finished_and_a_stuck_one_is_cut_off(tmp_path, caplog):
    finished = reply_while_ending(tmp_path, lambda loop, release: loop.call_later(0.01, release))
    assert finished.startswith(b"HTTP/1.1 200 OK")
    assert reply_while_ending(tmp_path, lambda loop, release: None) == b""
    assert not caplog.records


def test_a_reply_that_is_ready_just_as_time_runs_out_logs_nothing(tmp_path, caplog):
    def stall(loop, release):
        """As a busy machine does, so that the reply and the deadline fall in one turn."""
        loop.call_later(0.05, time.sleep, 0.3)
        loop.call_later(0.1, release)

    reply_while_ending(tmp_path, stall)
    assert not caplog.records
