import math
from types import SimpleNamespace

import numpy as np
import pytest

from reproduction.fields import bump_offsets, pointing_error
from reproduction.measures import milestones
from reproduction.tables import summary


def test_a_milestone_is_its_first_cycle_and_that_cycle_s_minute():
    cycles = np.arange(5)
    scalars = {
        "cost/task": (cycles, np.array([1, 0.2, 0.09, 0.2, 0.07])),
        "tissue/minutes": (cycles, 2.5 + 0.6 * cycles),
    }
    found = milestones(SimpleNamespace(task={"kind": "ring"}, scalars=scalars))
    assert found == {"cost 0.1": (2, pytest.approx(3.7)), "cost 0.06": (math.inf, math.inf)}


@pytest.mark.parametrize(
    ("values", "cell"),
    [([1200, 300, math.inf], "1200 (300 to -)"), ([1, math.inf, math.inf], "- (1 to -)"), ([0.02], "0.02")],
)
def test_a_seed_that_never_arrives_counts_as_infinitely_late(values, cell):
    assert summary([{"at": value} for value in values]) == {"at": cell}


def test_fields_that_are_shifted_round_the_ring_point_that_far_off():
    assert pointing_error(np.roll(np.eye(36), 2, axis=1)) == pytest.approx(20)


def test_bump_offsets_go_the_short_way_round():
    angles = np.radians(np.arange(0, 360, 5))
    bumps = np.exp(np.cos(angles - np.radians([[10], [340]])))
    assert bump_offsets(bumps, angles, np.radians([350, 0])) == pytest.approx([20, -20])
