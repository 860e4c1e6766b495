"""How soon a killed or frozen node of a live run has an estimate stored again."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from commands import COMMAND, cost_of, stored_number
from ratios import Ratio, figure

BARE = [sys.executable, "-c", "import msgpack, numpy, typer, uvloop, zmq"]
PERIOD_S = 0.05
FROZEN_S = 7  # Long enough to be given up on.
STORING_STEPS = 10  # Rows are stored in batches, so the file is up to this far behind the plant.


def newest(out: Path, condition: str) -> int:
    return stored_number(out, f"SELECT max(step) FROM estimates WHERE {condition}")


def seconds_until_back(out: Path, position: int) -> float:
    """Until the node has a row of a step yet to come, in which it heard every neighbour."""
    began, goal = time.perf_counter(), newest(out, "1") + STORING_STEPS
    while newest(out, f"sensor = {position} AND missing = '[]'") <= goal:
        if time.perf_counter() > began + 60:
            sys.exit("the node did not come back")
        time.sleep(0.01)
    return time.perf_counter() - began


def measure(run: psutil.Process, out: Path) -> dict[str, list[float]]:
    def node(position: int) -> psutil.Process:
        return next(each for each in run.children() if f"s{position}" in each.cmdline())

    times: dict[str, list[float]] = {"killed": [], "frozen": [], "bare": []}
    for position in range(1, 6):
        seconds_until_back(out, position)
        node(position).kill()
        times["killed"].append(seconds_until_back(out, position))
        node(position).suspend()
        time.sleep(FROZEN_S)
        node(position).resume()
        times["frozen"].append(seconds_until_back(out, position))
        times["bare"].append(cost_of(lambda: subprocess.run(BARE, check=True)).elapsed_s)
    return times


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run.sqlite")
        flags = ["--period", str(PERIOD_S), "--steps", "100000", "--out", str(out)]
        with subprocess.Popen(
            [*COMMAND, "run", "paper", *flags], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as run:
            try:
                times = measure(psutil.Process(run.pid), out)
            finally:
                run.terminate()
    bare = times.pop("bare")
    for fault, seconds in times.items():
        ratio = Ratio(list(zip(seconds, bare, strict=True)))
        print(f"{fault}: back after {figure(ratio.first)} s; ÷ starting a bare process: {ratio}")


if __name__ == "__main__":
    main()
