import pytest
import torch

from stimtrain.tasks.digits import digits


def test_inputs_and_pictures():
    task = digits()
    driven = [row.nonzero().flatten().tolist() for row in task.inputs]
    assert driven == [list(span) for span in (range(5), range(5, 10), range(10), range(10, 15))]
    assert task.inputs.unique().tolist() == [0, 0.2]
    assert task.outputs == slice(15, 30)
    pictures = ["".join(map(str, row)) for row in task.lit.int().tolist()]
    assert pictures == ["111101101101111", "010110010010111", "111001111100111", "111001111001111"]


def test_the_naive_network_s_wiring():
    network = digits().naive_network(0)
    assert network.signs.tolist() == [1] * 80 + [-1] * 20
    assert not network.mask.diagonal().any()
    assert not network.mask[15:30, :15].any()
    assert float(network.mask[30:, :80].mean()) == pytest.approx(0.2, abs=0.02)
    assert float(network.mask[:, 80:].mean()) == pytest.approx(0.5, abs=0.04)
    assert not digits().is_learned(network.weights)


@pytest.mark.parametrize(("n_neurons", "largest"), [(100, 0.015), (300, 0.015), (600, 0.0075)])
def test_initial_weights_are_uniform_and_shrink_in_large_networks(n_neurons, largest):
    network = digits(n_neurons).naive_network()
    sizes = network.weights.abs()[network.mask != 0] / largest
    assert [float(sizes.mean()), float(sizes.max())] == pytest.approx([0.5, 1], abs=0.02)


def test_the_seed_decides_the_network():
    first, again, other = (digits().naive_network(seed) for seed in (1, 1, 2))
    assert torch.equal(first.weights, again.weights)
    assert not torch.equal(first.mask, other.mask)


def test_a_given_wiring_is_used_as_it_is():
    mask, signs = torch.eye(100).roll(1, 0), -torch.ones(100)
    assert torch.equal(digits().naive_network(0, mask, signs).weights.sign(), -mask.double())
