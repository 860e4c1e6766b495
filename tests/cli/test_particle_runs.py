"""What a run with a particle filter records and prints."""

import pytest

from bcnmesh.errors import InputError
from bcnmesh_cli.clock_options import wall_clock
from bcnmesh_cli.options import Record
from bcnmesh_plant.settings import settle
from command_line import TRIO
from mesh import scenario_from

WITH_PARTICLES = TRIO + "[fusion]\nparticles = 256\n"
EPOCH = "2026-01-31T09:00:00Z"


def test_particles_record_marginals_and_refuse_vectors():
    scenario = scenario_from(WITH_PARTICLES)
    assert not settle(scenario).terms.vectors
    refusal = r"--record: a particle filter has no whole vectors.*fusion\.particles is set"
    with pytest.raises(InputError, match=refusal):
        settle(scenario, vectors=True)
    with pytest.raises(InputError, match=refusal):
        wall_clock(scenario, EPOCH, 1.0, Record.vectors)
