"""What every benchmark shares: two sides measured in turn, and their ratio with its spread."""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

_TRIAL_S = 0.2


@dataclass(frozen=True)
class Ratio:
    """The median of first ÷ second, over pairs that were measured one after the other."""

    pairs: Sequence[tuple[float, float]]

    @classmethod
    def of(cls, first: Callable[[], float], second: Callable[[], float], repeats: int) -> "Ratio":
        return cls([(first(), second()) for _ in range(repeats)])

    @property
    def value(self) -> float:
        return statistics.median(self._each)

    @property
    def first(self) -> float:
        return statistics.median(first for first, _ in self.pairs)

    @property
    def second(self) -> float:
        return statistics.median(second for _, second in self.pairs)

    def __str__(self) -> str:
        least, most = figure(min(self._each)), figure(max(self._each))
        return f"{figure(self.value)} ({least} to {most} in {len(self.pairs)} repeats)"

    @property
    def _each(self) -> list[float]:
        return [first / second for first, second in self.pairs]


class Targets:
    """Prints each figure beside its target. A miss fails the script, after all have been shown."""

    def __init__(self) -> None:
        self._missed = 0

    def at_least(self, what: str, ratio: Ratio, target: float) -> None:
        self.judge(f"{what}: {ratio}; target at least {target:,g}", ratio.value >= target)

    def at_most(self, what: str, ratio: Ratio, target: float) -> None:
        self.judge(f"{what}: {ratio}; target at most {target:,g}", ratio.value <= target)

    def judge(self, line: str, is_met: bool) -> None:
        self._missed += not is_met
        print(f"{line}: {'met' if is_met else 'MISSED'}", flush=True)

    def finish(self) -> None:
        if self._missed:
            sys.exit(f"targets missed: {self._missed}")


def seconds_a_call(call: Callable[[], object]) -> float:
    """Processor time, so that other work on the machine counts little. Warms up first."""
    call()
    calls, began = 0, time.process_time()
    while (elapsed_s := time.process_time() - began) < _TRIAL_S:
        # Reading the clock can cost more than a call, so it is read ever less often.
        batch = max(1, calls // 4)
        for _ in range(batch):
            call()
        calls += batch
    return elapsed_s / calls


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
