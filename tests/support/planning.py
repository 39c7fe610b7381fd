"""Controllers that are given the true network, with no estimator and no run around them."""

import numpy as np
import torch

from stimtrain import Association, Electrodes, Noise, Structure
from stimtrain.control.planning.descent import Descent
from stimtrain.control.planning.plan import Plan
from stimtrain.estimation.bench import Bench
from stimtrain.model.belief import Belief
from stimtrain.model.measured_rule import MeasuredRule
from stimtrain.model.rollout import roll_out, trajectory
from stimtrain.model.rules import HebbianRule
from stimtrain.tasks.base import Physics

ASSEMBLIES = Structure(0.04 * np.kron(np.eye(2), np.ones((4, 4))))
# All synapses must grow, and any activity makes them. So the quickest protocol is known: full drive.
GROWTH = Structure(np.full((4, 4), 0.1), physics=Physics(HebbianRule(theta=0), connection_probability=(1, 1)))


def fewest_cycles_of_growth(network):
    path = trajectory(network, GROWTH.physics.rule, torch.full((100, 4), 0.2))
    return next(cycles for cycles, state in enumerate(path, 1) if GROWTH.is_learned(state.weights))


def two_pairs(inputs=((1, 0), (0, 1)), n_neurons=40):
    return Association(inputs, [[1, 0], [0, 1]], copies=6, n_neurons=n_neurons)


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def bench_for(task, network=None, rule=None, electrodes=None, noise=None, probe=None, **known):
    """`known` goes into the belief. Unless there is a `probe`, the network answers the probes."""
    network, rule, noise = network or task.naive_network(), rule or task.physics.rule, noise or Noise()
    electrodes = electrodes or Electrodes(task.n_neurons, task.physics.stimulation_range)
    belief = Belief(network, rule, noise.observation(200), lambda inputs: inputs, lambda _: [], **known)
    rng = np.random.default_rng(100)
    return Bench(task, rule, electrodes, noise, probe or network, rng, belief=lambda: belief)


def attached(controller, *arguments, **options):
    controller.attach(bench_for(*arguments, **options))
    return controller


def descent_on(bench, horizon=40, **options):
    return Descent(bench, bench.belief(), horizon, 1000, **options)


def even_plan(controls, cycles, by_rates=False):
    return Plan(controls, torch.ones(len(controls), dtype=torch.long), by_rates).stretched(cycles)


def by_cycle(plan):
    return plan.controls.repeat_interleave(plan.lengths, 0)


def follow(controller, network, cycles, until=0):
    """Apply a plan `until` so many cycles are left. Return the stimuli, the rates and the network."""
    rule, sent, rates = controller.bench.rule, [], []
    for left in range(cycles, 0, -1):
        sent.append(controller.bench.electrodes(controller.plan(network, rule, left)))
        rates.append(network(sent[-1]))
        network = network.with_weights(roll_out(network, rule, sent[-1][None]))
        if controller.forecast() and controller.forecast().cycles_left <= until:
            break
    return torch.stack(sent), torch.stack(rates), network


def tabled(slowed=1):
    """A measured rule with random tables, whose time constants range from a third of a cycle upward."""
    growth, decay = 0.004 * (uniform(8, 8, seed=1) - 0.3), 0.1 * uniform(8, 8, seed=2) ** 3
    return MeasuredRule(torch.tensor([0, 0.05, 0.12, 0.3]).double(), torch.stack([growth, decay]) / slowed)
