import asyncio
import socket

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
