"""A node's start-up time and memory, beside a process that only imports the same libraries."""

import argparse
import random
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import zmq

from commands import COMMAND, MIB, node_memory
from ratios import Ratio, figure

BARE = """
import sys, msgpack, numpy, typer, uvloop, zmq
publisher = zmq.Context().socket(zmq.XPUB)
publisher.bind(f"tcp://127.0.0.1:{sys.argv[-1]}")
publisher.send(publisher.recv()[1:])
publisher.recv()
"""


def until_first_message(command: list[str]) -> tuple[float, float]:
    """The seconds from starting a process until a subscriber hears it, and its MiB then."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.set(zmq.RECONNECT_IVL, 2)
        subscriber.set(zmq.RCVTIMEO, 60_000)
        subscriber.subscribe(b"plant\0")
        subscriber.connect(f"tcp://127.0.0.1:{port}")
        began = time.perf_counter()
        with subprocess.Popen([*command, str(port)], stderr=subprocess.DEVNULL) as process:
            try:
                subscriber.recv()
                elapsed_s = time.perf_counter() - began
                return elapsed_s, psutil.Process(process.pid).memory_info().rss / MIB
            finally:
                process.terminate()


def twenty_variables(folder: Path) -> str:
    choose = random.Random(1).sample
    rules = (f"x{i}, x{{}} & !x{{}} | x{{}}".format(*choose(range(20), 3)) for i in range(20))
    (folder / "twenty.bnet").write_text("\n".join(rules))
    arguments = ["init", "--rules", "twenty.bnet", "--sensors", "4"]
    subprocess.run([*COMMAND, *arguments], cwd=folder, check=True, capture_output=True)
    return str(folder / "twenty.toml")


def growth(steps: int, out: Path) -> tuple[float, float]:
    """The largest node's MiB at its most, and after the first twentieth of a run."""
    samples = node_memory("paper", steps, out)
    early = next(size for step, size in samples if step >= steps // 20)
    return max(size for _, size in samples), early


def show(what: str, unit: str, ratio: Ratio, beside: str) -> None:
    print(f"{what}: {figure(ratio.first)} {unit}; ÷ {beside}: {ratio}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30_000)
    parser.add_argument("--repeats", type=int, default=7, help="of starting")
    parser.add_argument("--runs", type=int, default=3, help="of each scenario")
    arguments = parser.parse_args()
    commands = (
        [*COMMAND, "node", "paper", "--name", "s3", "--listen"],
        [sys.executable, "-c", BARE],
    )
    pairs = [list(map(until_first_message, commands)) for _ in range(arguments.repeats)]
    ready, memory = (Ratio([(node[part], bare[part]) for node, bare in pairs]) for part in (0, 1))
    show("ready after", "s", ready, "the bare process")
    show("memory when ready", "MiB", memory, "the bare process")
    with tempfile.TemporaryDirectory() as name:
        out, twenty = Path(name, "run.sqlite"), twenty_variables(Path(name))
        grown = Ratio([growth(arguments.steps, out) for _ in range(arguments.runs)])
        show(f"paper, most in {arguments.steps:,} steps", "MiB", grown, "that after a twentieth")
        large = Ratio.of(
            lambda: max(size for _, size in node_memory(twenty, 100, out)),
            lambda: until_first_message(commands[1])[1],
            arguments.runs,
        )
        show("20 variables, most of four nodes", "MiB", large, "the bare process")


if __name__ == "__main__":
    main()
