import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network, relaxation_time

WEIGHTS = torch.tensor([[0.3, 0.7, -0.1], [0.6, 0.2, -0.2], [0.2, 0.1, 0.0]], dtype=torch.float64)
MASK, SIGNS = WEIGHTS != 0, torch.tensor([1, 1, -1])


def test_weights_go_from_column_to_row():
    weights = torch.tensor([[0, 0], [0.5, 0]])
    network = Network(weights, weights != 0, torch.ones(2), Activation.relu())
    assert network(torch.tensor([1.0, 0.0])).tolist() == pytest.approx([1, 0.5], abs=1e-5)


def test_weights_are_private_buffers_that_no_optimiser_sees():
    weights = WEIGHTS.clone()
    network = Network(weights, MASK, SIGNS)
    weights.zero_()
    assert torch.equal(network.weights, WEIGHTS)
    assert not list(network.parameters())
    assert set(network.state_dict()) == {
        "weights",
        "mask",
        "signs",
        "activation.softness",
        "activation.saturation",
    }


@pytest.mark.parametrize(
    ("weights", "mask", "cause"),
    [(WEIGHTS[:2], MASK, "shape"), (WEIGHTS.abs(), MASK, "sign"), (WEIGHTS, torch.eye(3), "mask")],
)
def test_impossible_networks_are_refused(weights, mask, cause):
    with pytest.raises(ValueError, match=cause):
        Network(weights, mask, SIGNS)


def test_relaxation_time_matches_a_simulated_decay():
    network, stimulation = Network(WEIGHTS, MASK, SIGNS), torch.full((3,), 0.02, dtype=torch.float64)
    phi, rest = network.activation, network(stimulation)

    def velocity(_, rates):
        return phi(WEIGHTS @ torch.tensor(rates) + stimulation).numpy() - rates

    path = solve_ivp(velocity, (0, 20), rest.numpy() + 1e-4, "DOP853", [15, 20], rtol=1e-12, atol=1e-14).y
    early, late = np.linalg.norm(path.T - rest.numpy(), axis=1)
    assert float(relaxation_time(WEIGHTS, rest, phi)) == pytest.approx(5 / np.log(early / late), rel=1e-2)


def test_relaxation_time_is_one_when_silent_and_infinite_when_unstable():
    times = relaxation_time(torch.tensor([[2.0]]), torch.tensor([[0.0], [1.0]]), Activation.relu())
    assert times.tolist() == [1, torch.inf]


def test_it_takes_an_array_and_refuses_a_wrong_width():
    network = Network(torch.zeros(2, 2).double(), torch.ones(2, 2), torch.ones(2))
    assert network(np.array([0.2, 0.2])).tolist() == pytest.approx([1 / 6, 1 / 6], abs=1e-6)
    with pytest.raises(InputError, match=r"shape \[..., 2\], got \[4\]"):
        network(torch.zeros(4).double())


def test_a_reading_above_the_maximal_rate_has_no_slope():
    times = relaxation_time(torch.full((3, 3), 0.1), torch.tensor([[0.1] * 3, [1.03] * 3]), Activation())
    assert times[0] > 1 and times[1] == 1
