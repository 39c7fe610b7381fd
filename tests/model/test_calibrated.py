import pytest
import torch

from stimtrain.model.activation import Activation
from stimtrain.model.network import Network

N, DEAF = 12, 3


def calibrated(seed):
    torch.manual_seed(seed)
    signs = torch.where(torch.arange(N) < 9, 1.0, -1.0).double()
    weights = 0.04 * torch.rand(N, N).double() * signs
    reach = torch.diag(0.8 + 0.4 * torch.rand(N)) + 0.1 * torch.eye(N).roll(1, 0)
    reach[DEAF] = 0
    activation = Activation(0.003 + 0.01 * torch.rand(N), 0.5 + torch.rand(N))
    return Network(weights, torch.ones(N, N), signs, activation, reach, 0.01 * torch.randn(N))


@pytest.mark.parametrize("seed", range(3))
def test_its_rates_are_where_the_differential_equation_ends(seed):
    network = calibrated(seed)
    stimulation, rates = 0.2 * torch.rand(N).double(), torch.zeros(N).double()
    for _ in range(600):
        current = network.weights @ rates + network.reach @ stimulation + network.bias
        rates = rates + 0.1 * (network.activation(current) - rates)
    torch.testing.assert_close(network(stimulation), rates, atol=1e-7, rtol=0)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_stimulation_behind_rates_despite_stray_light(seed):
    network = calibrated(seed)
    stimulation = 0.05 + 0.1 * torch.rand(4, N).double()
    stimulation[:, DEAF] = 0
    found = network.stimulation_for(network(stimulation), -0.2, 0.2)
    torch.testing.assert_close(found, stimulation, atol=1e-4, rtol=0)


def test_only_rates_out_of_reach_fall_short():
    network = calibrated(0)
    rates = network(torch.full((N,), 0.1).double())
    rates[[0, DEAF]] += torch.tensor([0.3, 0.05])
    shortfall = network.shortfall(rates, network.weights @ rates, -0.2, 0.2)
    assert (shortfall.abs() > 0.01).nonzero().flatten().tolist() == [0, DEAF]
    assert shortfall[DEAF] > 0.04


def test_a_rate_above_a_cells_ceiling_gets_the_strongest_stimulus():
    zeros, curves = torch.zeros(2, 2), Activation(0.004, torch.tensor([1.0, 2.5]))
    network = Network(zeros, zeros, torch.ones(2), curves, torch.eye(2), torch.zeros(2))
    stimulation = network.stimulation_for(torch.tensor([0.1, 0.42]), -0.2, 0.2)
    assert stimulation.tolist() == pytest.approx([1 / 9, 0.2], abs=1e-4)
