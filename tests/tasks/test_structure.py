import numpy as np
import pytest
import torch

from stimtrain.errors import InputError
from stimtrain.tasks.structure import Structure, ring_physics

# The blocks' squared norms are EE 0.05, EI 0.25, IE 0.01 and II 0.04.
TARGET = [[0, 0.1, -0.3], [0.2, 0, -0.4], [0.1, 0, -0.2]]


def cost_of_an_error(task, synapse):
    weights = task.target.clone()
    weights[synapse] += 0.01
    return float(task.cost(weights))


@pytest.mark.parametrize(
    ("synapse", "norm"), [((0, 0), 0.05), ((1, 2), 0.25), ((2, 1), 0.01), ((2, 2), 0.04)]
)
def test_an_error_counts_relative_to_its_block(synapse, norm):
    assert cost_of_an_error(Structure(TARGET), synapse) == pytest.approx(0.01**2 / norm / 4)


def test_an_all_zero_block_is_measured_against_the_whole_target():
    task = Structure([[0.3, -0.4], [0, 0]])
    assert cost_of_an_error(task, (1, 0)) == pytest.approx(0.01**2 / 0.25 / 4)


def test_blocks_without_entries_are_left_out():
    chain = Structure(0.1 * np.eye(4, k=-1))
    assert float(chain.cost(torch.zeros_like(chain.target))) == pytest.approx(1)


def test_types_follow_the_columns_in_any_order_and_zeros_are_excitatory():
    task = Structure([[0, 0, 0.1], [-0.1, 0, 0], [0, 0, 0]])
    assert task.signs().tolist() == task.naive_network().signs.tolist() == [-1, 1, 1]


@pytest.mark.parametrize(("cost", "learned"), [(0.049, True), (0.051, False)])
def test_the_pass_mark(cost, learned):
    task = Structure(TARGET)
    weights = task.target * (1 - cost**0.5)
    assert task.assess(weights).metrics["structural_cost"] == pytest.approx(cost)
    assert task.assess(weights).learned is task.is_learned(weights) is learned


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ([[0.1, 0.2]], "square"),
        ([[0, 0], [0, 0]], "at least one synapse"),
        ([[np.nan, 0], [0, 1]], "finite"),
        ([[0, 0.1], [0, -0.1]], "column AVB .* both signs"),
    ],
)
def test_impossible_targets_are_refused(target, cause):
    with pytest.raises(InputError, match=cause):
        Structure(target, names=["AVA", "AVB"])


def test_the_physics_is_the_ring_s():
    physics = ring_physics()
    parameters = {name: value.flatten().tolist() for name, value in physics.rule.named_buffers()}
    assert parameters == {
        "eta": [1, 1],
        "theta": [0.2, 0.16],
        "theta0": [0.16, 0.16],
        "beta1": [0.8, 0.8],
        "beta2": [1.25, 1.25],
    }
    assert (physics.rule.bound, physics.rule.gain, physics.rule.dt) == (0.1, 25, 0.003)
    assert physics.stimulation_range == (-0.4, 0.4)
    assert Structure(TARGET).naive_network().mask.all()
