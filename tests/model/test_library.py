"""Networks, rules and the roll-out behave as torch's own modules do: batches, transforms and state."""

import io

import numpy as np
import pytest
import torch
from planning import uniform
from scipy.integrate import solve_ivp

from stimtrain import InputError, RateTissue, roll_out
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network
from stimtrain.model.rules import BCMRule, HebbianRule, OjaRule

N, E = 6, 4
SIGNS = torch.tensor([1, 1, 1, 1, -1, -1.0]).double()
WEIGHTS = (0.02 + 0.15 * uniform(3, N, N)) * SIGNS
PROTOCOLS = 0.02 + 0.2 * uniform(2, 5, E, seed=1)


def fitted():
    """A network with every optional part."""
    parts = {
        "reach": 0.5 * uniform(N, E, seed=2),
        "bias": 0.02 * uniform(N, seed=3),
        "size_scale": 0.5 + uniform(N, N, seed=4),
        "rate_scale": 0.5 + uniform(N, seed=5),
        "recorded": torch.arange(N) != 2,
    }
    curves = Activation(0.002 + 0.02 * uniform(N), 0.5 + uniform(N, seed=6))
    return Network(WEIGHTS[0], 0.5 + uniform(N, N, seed=7), SIGNS, curves, **parts)


def bare(weights=WEIGHTS[1]):
    return Network(weights, torch.ones(N, N), SIGNS)


def stacked(function, members):
    return torch.stack([function(member) for member in members])


def reloaded(module):
    torch.save(module.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


# Batches


def test_a_batch_of_weights_gives_each_network_s_rates_under_every_stimulus():
    network, stimuli = fitted(), PROTOCOLS[0]
    rates = network.with_weights(WEIGHTS)(stimuli)
    assert rates.shape == (3, 5, N)
    torch.testing.assert_close(rates, network.activation(rates @ WEIGHTS.mT + network.currents(stimuli)))
    assert torch.equal(network.weights, WEIGHTS[0])


def test_gradients_reach_a_batch_of_weights():
    leaves = [part.clone().requires_grad_() for part in (WEIGHTS, PROTOCOLS[0])]
    assert torch.autograd.gradcheck(lambda w, f: fitted().with_weights(w)(f), leaves, fast_mode=True)


@pytest.mark.parametrize("kind", [HebbianRule, BCMRule, OjaRule])
def test_the_roll_out_ends_where_the_tissue_does(kind):
    network, rule = fitted(), kind()
    finals = roll_out(network, rule, PROTOCOLS.numpy())
    assert finals.shape == (2, N, N)
    for protocol, final in zip(PROTOCOLS.numpy(), finals, strict=True):
        tissue = RateTissue(network, rule)
        for stimulus in protocol:
            tissue.stimulate(stimulus)
        np.testing.assert_allclose(final, tissue.true_weights(), atol=1e-12)
    assert torch.equal(network.weights, WEIGHTS[0])


def test_the_scales_give_the_rule_a_cell_s_own_sizes_and_rates():
    network, rule = fitted(), OjaRule(eta=1.0, alpha=4.0)
    rates, sizes = network.rate_scale * network(PROTOCOLS[0, 0]), network.size_scale * WEIGHTS[0].abs()
    change = 25 * 0.003 * rates[:, None] * (rates - 4 * rates[:, None] * sizes)
    expected = WEIGHTS[0] + SIGNS * network.mask * change
    torch.testing.assert_close(roll_out(network, rule, PROTOCOLS[0, :1]), expected)


def test_a_batch_of_networks_is_rolled_out_under_every_protocol():
    network, rule = fitted(), HebbianRule()
    finals = roll_out(network.with_weights(WEIGHTS), rule, PROTOCOLS)
    assert finals.shape == (3, 2, N, N)
    torch.testing.assert_close(finals[2, 1], roll_out(network.with_weights(WEIGHTS[2]), rule, PROTOCOLS[1]))


def test_a_long_row_is_near_as_many_single_cycles():
    network, rule = fitted(), HebbianRule()
    exact = roll_out(network, rule, PROTOCOLS[0].repeat_interleave(4, 0))
    assert (roll_out(network, rule, PROTOCOLS[0], [4] * 5) - exact).norm() < 0.01 * (
        exact - WEIGHTS[0]
    ).norm()


@pytest.mark.parametrize("durations", [[1, 2], [1, 1, 1, 1, -1]])
def test_durations_that_do_not_fit_are_refused(durations):
    with pytest.raises(InputError, match="5 rows need as many durations"):
        roll_out(fitted(), HebbianRule(), PROTOCOLS[0], durations)


# Rates in time


def test_simulated_rates_follow_the_differential_equation_from_their_start():
    network, stimulus, start = fitted(), PROTOCOLS[0, 0], 0.3 * uniform(N)

    def velocity(_, rates):
        currents = WEIGHTS[0] @ torch.tensor(rates) + network.reach @ stimulus + network.bias
        return network.activation(currents).numpy() - rates

    exact = solve_ivp(velocity, (0, 2), start.numpy(), t_eval=[1, 2], rtol=1e-8).y.T
    path = network.simulate(stimulus.expand(400, E), step=0.005, start=start)
    np.testing.assert_allclose(path[[199, 399]], exact, atol=3e-4)


def test_a_simulation_keeps_batch_dimensions_and_settles_on_the_stationary_rates():
    network = fitted().with_weights(WEIGHTS)
    path = network.simulate(PROTOCOLS.expand(80, 2, 5, E), step=0.5)
    assert path.shape == (80, 3, 2, 5, N)
    torch.testing.assert_close(path[-1], network(PROTOCOLS))


def test_a_simulation_goes_on_from_its_last_rates():
    network, stimulation = fitted(), PROTOCOLS[0]
    whole = network.simulate(stimulation)
    torch.testing.assert_close(network.simulate(stimulation[2:], start=whole[1]), whole[2:])


@pytest.mark.parametrize(("stimulation", "step"), [(PROTOCOLS[0, 0], 0.1), (PROTOCOLS[0], 0)])
def test_a_simulation_needs_steps(stimulation, step):
    with pytest.raises(InputError, match="steps"):
        fitted().simulate(stimulation, step)


# Transforms and gradients

VIEW = fitted().with_weights
FUNCTIONS = {
    "rates": lambda weights, protocol: VIEW(weights)(protocol),
    "simulate": lambda weights, protocol: VIEW(weights).simulate(protocol),
    "roll_out": lambda weights, protocol: roll_out(VIEW(weights), HebbianRule(), protocol),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_torch_func_grad_gives_finite_differences(name):
    def loss(weights, protocol):
        return FUNCTIONS[name](weights, protocol).square().sum()

    on_weights, on_protocol = torch.func.grad(loss, (0, 1))(WEIGHTS[0], PROTOCOLS[0])
    weights, protocol = 1e-6 * uniform(N, N, seed=8), 1e-6 * uniform(5, E, seed=9)
    ahead, behind = (loss(WEIGHTS[0] + way * weights, PROTOCOLS[0] + way * protocol) for way in (1, -1))
    predicted = (on_weights * weights).sum() + (on_protocol * protocol).sum()
    assert float(predicted) == pytest.approx(float(ahead - behind) / 2, rel=1e-4, abs=0)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("of_gradients", [False, True], ids=["values", "gradients"])
def test_vmap_gives_what_a_loop_does(name, of_gradients):
    function = FUNCTIONS[name]
    if of_gradients:
        function = torch.func.grad(lambda *arguments: FUNCTIONS[name](*arguments).square().sum())
    by_weights, by_protocol = (lambda w: function(w, PROTOCOLS[0])), (lambda p: function(WEIGHTS[0], p))
    torch.testing.assert_close(torch.vmap(by_weights)(WEIGHTS), stacked(by_weights, WEIGHTS))
    torch.testing.assert_close(torch.vmap(by_protocol)(PROTOCOLS), stacked(by_protocol, PROTOCOLS))


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (HebbianRule, "eta", [1.0, -1.2]),
        (HebbianRule, "theta0", 0.16),
        (HebbianRule, "gain", 25.0),
        (HebbianRule, "dt", 0.003),
        (HebbianRule, "bound", 0.1),
        (BCMRule, "theta", [0.08, 0.12]),
        (OjaRule, "alpha", 4.0),
    ],
)
def test_gradients_reach_a_tensor_that_is_given_as_a_rule_s_constant(kind, name, value):
    def final(constant):
        return roll_out(fitted(), kind(**{name: constant}), PROTOCOLS[0, :2])

    constant = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(final(constant), final(value))
    assert torch.autograd.grad(final(constant).sum(), constant)[0].all()
    assert torch.autograd.gradcheck(final, constant, fast_mode=True)


def test_an_optimiser_recovers_a_rule_s_constant_through_the_roll_out():
    network, protocol = fitted(), PROTOCOLS[0, :2]
    seen = roll_out(network, HebbianRule(eta=(1.5, -0.7)), protocol)
    rule = HebbianRule(eta=(eta := torch.tensor([1.0, -1.2], dtype=torch.float64, requires_grad=True)))
    optimizer = torch.optim.LBFGS([eta])

    def closure():
        optimizer.zero_grad()
        (loss := 1e4 * (roll_out(network, rule, protocol) - seen).square().sum()).backward()
        return loss

    optimizer.step(closure)
    assert eta.tolist() == pytest.approx([1.5, -0.7], abs=1e-3)


# State


@pytest.mark.parametrize(("saved", "fresh"), [(fitted, bare), (bare, fitted)])
def test_a_network_s_state_dict_holds_all_of_it(saved, fresh):
    network, other = saved(), fresh()
    other.load_state_dict(reloaded(network))
    protocol = 0.2 * uniform(3, N if network.reach is None else E)
    assert torch.equal(other(protocol), network(protocol))
    assert torch.equal(*(roll_out(each, HebbianRule(), protocol) for each in (network, other)))
    torch.testing.assert_close(other.recorded, network.recorded)


def test_a_rule_s_state_dict_holds_all_of_it():
    rule, other = HebbianRule(theta=0.3, bound=0.05, gain=3.0, dt=0.01), HebbianRule()
    other.load_state_dict(reloaded(rule))
    assert torch.equal(*(roll_out(fitted(), each, PROTOCOLS) for each in (rule, other)))


@pytest.mark.parametrize(
    ("saved", "dt"), [(HebbianRule().for_cycle(15), 0.006), (HebbianRule(dt=0.01), 0.01)]
)
@pytest.mark.parametrize("fresh_dt", [None, 0.02])
def test_a_rule_s_state_says_whether_it_goes_by_the_clock(saved, dt, fresh_dt):
    rule = HebbianRule(dt=fresh_dt)
    rule.load_state_dict(reloaded(saved))
    assert rule.for_cycle(60).dt == pytest.approx(dt)
