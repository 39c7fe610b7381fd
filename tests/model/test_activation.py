import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain.model.activation import Activation


@pytest.mark.parametrize(("current", "rate"), [(-0.02, 2.68607e-5), (0.0, 2.76492e-3), (0.2, 0.166667)])
def test_reference_values(current, rate):
    assert float(Activation()(torch.tensor(current, dtype=torch.float64))) == pytest.approx(rate, rel=3e-6)


def test_rates_rise_from_zero_to_the_maximal_rate():
    assert (Activation()(torch.linspace(-0.1, 2, 2000, dtype=torch.float64)).diff() > 0).all()
    assert Activation()(torch.tensor([-1e9, 1e9])).tolist() == pytest.approx([0, 1])


def test_relu():
    relu, currents = Activation.relu(), torch.tensor([-1.0, 0.5, 3.0])
    assert relu(currents).tolist() == [0, 0.5, 3]
    assert relu.slope(relu(currents)).tolist() == [0, 1, 1]
    assert relu.inverse(currents[1:]).tolist() == [0.5, 3]


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-0.3, 5), st.floats(0.002, 0.05), st.floats(0, 2))
def test_inverse_undoes_the_activation(current, softness, saturation):
    phi = Activation(softness, saturation)
    rate = phi(torch.tensor(current, dtype=torch.float64))
    assert float(phi.inverse(rate)) == pytest.approx(current, abs=1e-10)


@pytest.mark.parametrize("phi", [Activation(), Activation(0.02, 0.5)])
def test_slope_matches_finite_differences(phi):
    currents = torch.linspace(-0.05, 1, 500, dtype=torch.float64)
    differences = (phi(currents + 1e-7) - phi(currents - 1e-7)) / 2e-7
    torch.testing.assert_close(phi.slope(phi(currents)), differences, rtol=1e-6, atol=0)


def test_a_silent_neuron_has_no_slope_and_no_finite_current():
    assert Activation().slope(torch.zeros(())) == 0
    assert Activation().inverse(torch.zeros(())) == -torch.inf
