"""Running `bcnmesh` as a user does, and what that cost."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from bcnmesh.examples import example_path

MIB = 1 << 20
COMMAND = [sys.executable, "-P", "-m", "bcnmesh"]

_PEAK_UNIT_BYTES = 1 if sys.platform == "darwin" else 1024


class Cost(NamedTuple):
    elapsed_s: float
    processor_s: float
    """Of every process that took part."""


def cost_of(action: Callable[[], object]) -> Cost:
    """For an action that does its work in child processes, and waits for them."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    action()
    after, ended = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    return Cost(ended - began, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)


def bcnmesh(*arguments: object) -> float:
    """Run the command to its end. Returns the most resident MiB of any one of its processes."""
    with tempfile.TemporaryFile("w+") as log:
        command = [*COMMAND, *map(str, arguments)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(f"bcnmesh {arguments[0]} failed: {log.read()}")
    return usage.ru_maxrss * _PEAK_UNIT_BYTES / MIB


def grid_scenario(folder: Path, sensors: int) -> Path:
    """The p53 network, with each sensor of a grid reading one of its proteins."""
    proteins = ["ATM", "p53", "Wip1", "Mdm2"]
    (folder / "p53.bnet").write_bytes(example_path("p53").with_suffix(".bnet").read_bytes())
    path = folder / f"grid-{sensors}.toml"
    path.write_text(
        'format = 1\n[plant]\nrules = "p53.bnet"\nflip = 0.02\ninputs = { dna_dsb = true }\n'
        '[network]\ntopology = "grid"\nweight = 0.25\n'
        + "".join(
            f'[[sensors]]\nname = "s{number}"\nreads = ["{proteins[number % 4]}"]\nflip = 0.15\n'
            for number in range(1, sensors + 1)
        )
    )
    return path
