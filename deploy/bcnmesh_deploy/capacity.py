"""What one computer can be asked to run."""

from bcnmesh.errors import InputError
from bcnmesh.limits import PROCESS_SENSORS_MAX
from bcnmesh.scenario import Scenario

BELIEF_ENTRIES_MAX = 1 << 28


def require_room_for_beliefs(scenario: Scenario) -> None:
    sensors, variables = len(scenario.sensors), len(scenario.variables)
    if sensors > (most := BELIEF_ENTRIES_MAX // scenario.belief_entries):
        kind = f"filters of {scenario.particles:,} particles and" if scenario.particles else None
        raise InputError(
            f"{sensors:,} {kind or 'exact filters of'} {variables:,} variables are too much for "
            f"one computer, which takes {most:,} of that size",
            file=scenario.source.file,
            place="sensors",
        )


def require_room_for_processes(scenario: Scenario) -> None:
    if len(scenario.sensors) > PROCESS_SENSORS_MAX:
        raise InputError(
            f"`run` starts a process for each sensor, up to {PROCESS_SENSORS_MAX}, and there are "
            f"{len(scenario.sensors):,}; `simulate` gives the same numbers in one process",
            file=scenario.source.file,
            place="sensors",
        )
