"""The least that pyzmq can do for a run: the same graph and bytes, and nothing computed or stored.

Each step the plant sends every node its observation, and the collector the truth. A node sends one
share, waits for its neighbours', and sends a report. Once the collector has them all it sends the
plant an empty message, which is the cheapest way for the plant to wait for everyone.
"""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TypedDict

import zmq

PLANT, COLLECTOR, NEIGHBOURS = "plant", "collector", "neighbours"


class Traffic(TypedDict):
    neighbours: dict[str, list[str]]
    sizes: dict[str, dict[str, int]]
    """Publisher → audience → the bytes of a step."""


def run(traffic: Traffic, steps: int) -> None:
    """Start a process for each part, and wait until all have ended."""
    names = [PLANT, COLLECTOR, *traffic["neighbours"]]
    with ExitStack() as probes:
        free = (probes.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in names)
        ports = {name: probe.getsockname()[1] for name, probe in zip(names, free, strict=True)}
    command = [sys.executable, "-c", "import bare_network; bare_network.play()"]
    folder = Path(__file__).parent
    with ExitStack() as stack:
        processes = []
        for name in names:
            part = json.dumps([name, steps, ports, traffic])
            # Linux shares the processors out by session, and `run` gives each process its own.
            process = subprocess.Popen([*command, part], cwd=folder, start_new_session=True)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        if any(process.wait() for process in processes):
            sys.exit("the bare network failed")


def play() -> None:
    name, steps, ports, traffic = json.loads(sys.argv[1])
    process = _Process(name, ports, traffic)
    {PLANT: process.plant, COLLECTOR: process.collector}.get(name, process.node)(steps)
    process.close()


class _Process:
    def __init__(self, name: str, ports: dict[str, int], traffic: Traffic) -> None:
        self._name, self._ports, self._neighbours = name, ports, traffic["neighbours"]
        sizes = traffic["sizes"].get(name, {})
        self._frames = {audience: _topic(audience) + bytes(sizes[audience]) for audience in sizes}
        self._context = zmq.Context()
        self._context.setsockopt(zmq.RCVTIMEO, 60_000)  # So that none outlives a dead peer.
        self._publisher = self._context.socket(zmq.XPUB)
        self._publisher.set(zmq.XPUB_VERBOSE, 1)
        self._publisher.bind(f"tcp://127.0.0.1:{ports[name]}")

    def plant(self, steps: int) -> None:
        receive, send = self._listen(PLANT, [COLLECTOR]).recv, self._publisher.send
        frames = list(self._frames.values())
        self._await_listeners(len(frames))
        for _ in range(steps):
            for frame in frames:
                send(frame)
            receive()

    def collector(self, steps: int) -> None:
        senders = [PLANT, *self._neighbours]
        receive, send = self._listen(COLLECTOR, senders).recv, self._publisher.send
        all_heard = _topic(PLANT)
        self._await_listeners(1)
        for _ in range(steps):
            for _ in senders:
                receive()
            send(all_heard)

    def node(self, steps: int) -> None:
        neighbours = self._neighbours[self._name]
        observe = self._listen(self._name, [PLANT]).recv
        hear, send = self._listen(NEIGHBOURS, neighbours).recv, self._publisher.send
        share, report = self._frames[NEIGHBOURS], self._frames[COLLECTOR]
        self._await_listeners(len(neighbours) + 1)
        for _ in range(steps):
            observe()
            send(share)
            for _ in neighbours:
                hear()
            send(report)

    def close(self) -> None:
        self._context.destroy(linger=1000)

    def _listen(self, audience: str, publishers: list[str]) -> zmq.Socket[bytes]:
        subscriber: zmq.Socket[bytes] = self._context.socket(zmq.SUB)
        subscriber.subscribe(_topic(audience))
        for publisher in publishers:
            subscriber.connect(f"tcp://127.0.0.1:{self._ports[publisher]}")
        return subscriber

    def _await_listeners(self, count: int) -> None:
        for _ in range(count):
            self._publisher.recv()


def _topic(audience: str) -> bytes:
    return f"{audience}\0".encode()
