"""Running `bcnmesh` as a user does, and what that cost."""

import resource
import sqlite3
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from bcnmesh.examples import example_path
from ratios import Ratio, figure

MIB = 1 << 20
COMMAND = [sys.executable, "-P", "-m", "bcnmesh"]

_SAMPLE_S = 0.1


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


def bcnmesh(*arguments: object) -> str:
    """Run the command to its end, and return what it printed."""
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"bcnmesh {arguments[0]} failed: {done.stderr}")
    return done.stdout


def stored_number(run_file: Path, query: str) -> int:
    """0 while the file has none to give."""
    with (
        suppress(sqlite3.Error, TypeError),
        closing(sqlite3.connect(f"{run_file.as_uri()}?mode=ro", uri=True)) as database,
    ):
        return int(database.execute(query).fetchone()[0])
    return 0


def node_memory(scenario: str | Path, steps: int, out: Path) -> list[tuple[int, float]]:
    """Through a `run` with seed 1: the step stored, and the largest node's resident MiB then."""
    out.unlink(missing_ok=True)
    command = [*COMMAND, "run", str(scenario), "--steps", str(steps), "--seed", "1"]
    samples = []
    with subprocess.Popen(
        [*command, "--out", str(out)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None:
            time.sleep(_SAMPLE_S)
            with suppress(psutil.Error, ValueError):
                children = psutil.Process(run.pid).children()
                sizes = [child.memory_info().rss for child in children if "node" in child.cmdline()]
                samples.append((stored_number(out, "SELECT steps FROM run"), max(sizes) / MIB))
    if run.returncode:
        sys.exit(f"the run of {scenario} failed")
    return samples


def titled(ratio: Ratio, what: str, first: str, second: str) -> str:
    """What a ratio is of, with the median of each side."""
    return f"{what}, {first} {figure(ratio.first)} ÷ {second} {figure(ratio.second)}"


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
