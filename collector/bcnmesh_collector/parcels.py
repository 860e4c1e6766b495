"""Checks that a parcel fits the scenario, before any of it is stored."""

from bcnmesh.scenario import Scenario
from bcnmesh_proto.codec import BadFrame, unpack_floats
from bcnmesh_proto.messages import Report, Truth
from bcnmesh_proto.topics import COLLECTOR, PLANT


def check_parcel(parcel: Truth | Report, scenario: Scenario) -> None:
    variables = len(scenario.network.variables)
    for incident in parcel.incidents:
        if incident.peer not in scenario.graph.neighbours and incident.peer not in (
            PLANT,
            COLLECTOR,
        ):
            raise BadFrame("an incident names no process of this run")
    if isinstance(parcel, Report):
        _check_rows(parcel, scenario, variables)
    elif len(parcel.states) != parcel.step - parcel.after or any(
        state is not None and len(state) != variables for state in parcel.states
    ):
        raise BadFrame("its true states do not fit the scenario")


def _check_rows(report: Report, scenario: Scenario, variables: int) -> None:
    sensor, neighbours = scenario.sensor(report.sender), scenario.graph.neighbours[report.sender]
    rows = report.rows
    steps = [row.step for row in rows]
    states = [row.estimate for row in rows] + [row.local_estimate for row in rows]
    if rows and not (
        report.after < min(steps)
        and max(steps) <= report.step
        and set(map(len, states)) == {variables}
        and sensor.fits_all([row.reading for row in rows])
        and {name for row in rows for name in row.missing} <= neighbours.keys()
    ):
        raise BadFrame("a row does not fit the scenario")
    marginals = [data for row in rows for data in (row.marginals, row.local_marginals)]
    vectors = [data for row in rows for data in (row.belief, row.local) if data is not None]
    for arrays, numbers in ((marginals, variables), (vectors, 1 << variables)):
        if len(set(map(len, arrays))) > 1:
            raise BadFrame("its arrays differ in length")
        unpack_floats(b"".join(arrays), numbers * len(arrays))
