"""Rules with state, declared or written by their own `forward`, and the public roll-out."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from planning import attached

from stimtrain import ClosedLoop, InputError, Noise, RateTissue, Structure, train
from stimtrain.control.greedy import GreedyController
from stimtrain.control.lookahead import Lookahead
from stimtrain.control.paper import PaperController
from stimtrain.control.planning.rollout import Rollout
from stimtrain.control.random import RandomController
from stimtrain.estimation.paper import PaperEstimator
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rollout import roll_out
from stimtrain.model.rules import HebbianRule

N, TASK = 8, Structure(0.04 * np.kron(np.eye(2), np.ones((4, 4))))
Declared = runpy.run_path(str(Path(__file__).parents[2] / "examples/sliding_threshold.py"))[
    "SlidingThreshold"
]
PROTOCOL = torch.as_tensor(np.random.default_rng(0).uniform(0.1, 0.3, (4, N)))


class InPlace(PlasticityRule):
    """The same, as it had to be written before `next_state`."""

    def __init__(self):
        super().__init__()
        self.register_buffer("threshold", torch.full((N, 1), 0.08, dtype=torch.float64))

    def forward(self, weights, post, pre, signs):
        drift = 5 * signs * pre * post * (post - self.threshold)
        self.threshold += (post.detach() ** 2 / 0.3 - self.threshold) / 40
        return drift


both = pytest.mark.parametrize("kind", [Declared, InPlace])


def by_hand(protocol):
    network, threshold = TASK.naive_network(), torch.full((N,), 0.08).double()
    for stimulus in protocol:
        rates, sizes = network(stimulus), network.weights * network.signs
        sizes = sizes + 0.375 * network.mask * torch.outer(rates * (rates - threshold), rates)
        network.weights, threshold = (
            sizes.relu() * network.signs,
            threshold + (rates**2 / 0.3 - threshold) / 40,
        )
    return network.weights


@both
def test_the_tissue_and_both_roll_outs_advance_the_state_once_a_cycle(kind):
    network, rule, protocol = TASK.naive_network(), kind(), PROTOCOL.repeat_interleave(3, 0)
    tissue = RateTissue(network, rule)
    rates = torch.as_tensor(np.array([tissue.stimulate(stimulus) for stimulus in protocol.numpy()]))
    planner = Rollout(network, rule, 12, given=12, dtype=torch.float64)
    planned = [planner(rates, torch.ones(12), [12])[0][0] for _ in range(2)]
    for weights in (torch.as_tensor(tissue.true_weights()), roll_out(network, rule, protocol), *planned):
        torch.testing.assert_close(weights, by_hand(protocol), atol=1e-8, rtol=0)


@both
@pytest.mark.parametrize(
    "make", [lambda: Lookahead(8, segments=2, steps=2), GreedyController, PaperController]
)
def test_planning_leaves_the_state_alone(kind, make):
    network, rule = TASK.naive_network(), kind()
    controller = attached(make(), TASK, network, rule)
    assert controller.plan(network, rule, 8).any()
    assert (rule.threshold == 0.08).all()


@both
@pytest.mark.parametrize("options", [{}, {"mismatch": 0.2, "noise": Noise(synaptic=1e-4)}])
def test_a_resumed_run_ends_on_the_same_weights(kind, options, tmp_path):
    def run(name, cycles, resume=False):
        tissue = RateTissue(TASK.naive_network(), kind(), **options)
        stored = {"folder": tmp_path / name, "resume": resume, "report": False}
        return train(TASK, tissue, rule=kind(), controller=RandomController(), cycles=cycles, **stored)

    run("halves", 3)
    resumed, whole = run("halves", 6, resume=True), run("whole", 6)
    np.testing.assert_array_equal(resumed.weights, whole.weights)
    np.testing.assert_array_equal(resumed.estimate, whole.estimate)


@both
@pytest.mark.parametrize("make", [TrackingEstimator, PaperEstimator])
def test_the_estimators_state_outlasts_a_resume_and_a_pause_on_a_rig(kind, make, tmp_path):
    tissue, rates = RateTissue(TASK.naive_network(), kind()), []
    for cycles, rest in ((3, 0), (6, 4)):
        rates += [tissue.stimulate(np.zeros(N)) for _ in range(rest)]
        estimator, pause = make(), 30 * rest
        parts = {"rule": kind(), "controller": RandomController(), "estimator": estimator}
        with ClosedLoop(TASK, cycles=cycles, folder=tmp_path, resume=True, report=False, **parts) as loop:
            while trial := loop.ask():
                if trial.kind == "stimulate":
                    rates.append(tissue.stimulate(trial.stimulation[0]))
                answer = tissue.probe(trial.stimulation) if trial.kind == "probe" else rates[-1]
                loop.tell(trial, answer, idle_seconds=pause)
                pause = 0
    threshold = 0.08
    for row in rates:
        threshold += (row**2 / 0.3 - threshold) / 40
    assert len(rates) == 10
    np.testing.assert_allclose(estimator.rule.threshold.flatten(), threshold, atol=1e-5)


def test_a_state_that_is_no_buffer_is_refused():
    rule = Declared()
    rule.next_state = lambda *_: {"trace": torch.zeros(N)}
    with pytest.raises(InputError, match="register_buffer"):
        roll_out(TASK.naive_network(), rule, PROTOCOL)


@pytest.mark.parametrize(("kind", "name"), [(Declared, "threshold"), (HebbianRule, "eta")])
def test_the_roll_out_has_the_gradients_of_finite_differences(kind, name):
    network, rule = TASK.naive_network(), kind()

    def final(stimulation, weights, value):
        setattr(rule, name, value)
        return roll_out(network.with_weights(weights), rule, stimulation)

    arguments = (PROTOCOL, network.weights + 0.02 * network.signs, getattr(rule, name))
    assert torch.autograd.gradcheck(
        final, [part.clone().requires_grad_() for part in arguments], fast_mode=True
    )


def test_the_roll_out_refuses_a_single_stimulus():
    with pytest.raises(InputError, match="cycles, electrodes"):
        roll_out(TASK.naive_network(), HebbianRule(), PROTOCOL[0])


def test_a_subclass_survives_a_change_of_parameters():
    class Slowed(HebbianRule):
        def __init__(self, factor):
            super().__init__(eta=(2, -3))
            self.factor = factor

        def forward(self, *arguments):
            return super().forward(*arguments) / self.factor

    own, network = Slowed(2), TASK.naive_network()
    changed, plain = own.replace(beta1=0.5).with_inhibition(True), HebbianRule((2, 3), beta1=0.5, gain=12.5)
    torch.testing.assert_close(*(roll_out(network, rule, PROTOCOL) for rule in (changed, plain)))
    assert (own.beta1 == 0.8).all()
