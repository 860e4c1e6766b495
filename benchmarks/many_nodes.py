"""`run` on a grid of 50 node processes: its beliefs beside `simulate`'s, and a node's memory."""

import argparse
import tempfile
import time
from pathlib import Path

from commands import bcnmesh, grid_scenario, node_memory, titled
from ratios import Ratio, Targets, figure

FEW_NODES = 5
TARGET_RATIO = 1.05


def peak_mib(scenario: Path, steps: int, out: Path) -> float:
    return max(size for _, size in node_memory(scenario, steps, out))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=50)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    nodes, steps = arguments.nodes, arguments.steps
    with tempfile.TemporaryDirectory() as name:
        many, few = (grid_scenario(Path(name), size) for size in (nodes, FEW_NODES))
        out = Path(name, "run.sqlite")
        bcnmesh("simulate", many, "--steps", steps, "--seed", 1, "--out", out)
        simulated = bcnmesh("export", out, "--format", "jsonl")
        peaks, times_s, equal = [], [], 0
        for _ in range(arguments.repeats):
            began = time.perf_counter()
            peak = peak_mib(many, steps, out)
            times_s.append(time.perf_counter() - began)
            equal += bcnmesh("export", out, "--format", "jsonl") == simulated
            peaks.append((peak, peak_mib(few, steps, out)))
    targets, memory = Targets(), Ratio(peaks)
    print(f"{nodes} nodes, {steps:,} steps: {figure(min(times_s))} to {figure(max(times_s))} s")
    targets.judge(
        f"runs that equal simulate bit for bit: {equal} of {len(peaks)}", equal == len(peaks)
    )
    title = titled(memory, "MiB of the largest node", f"among {nodes}", f"among {FEW_NODES}")
    targets.at_most(title, memory, TARGET_RATIO)
    targets.finish()


if __name__ == "__main__":
    main()
