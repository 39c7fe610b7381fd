"""The paper's controller, and what it has in common with the greedy one."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from planning import bench_for as bench_on

from stimtrain.control.greedy import GreedyController
from stimtrain.control.one_cycle import OneCycle, tissue_agrees
from stimtrain.control.paper import PaperController
from stimtrain.errors import InputError
from stimtrain.estimation.paper import PaperEstimator
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rules import BCMRule, HebbianRule, OjaRule
from stimtrain.tasks.and_gate import AndGate
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring
from stimtrain.tissue.base import Noise
from stimtrain.tissue.electrodes import Electrodes, array, groups
from stimtrain.tissue.rate import RateTissue
from stimtrain.training.loop import cycle
from stimtrain.training.run import Run
from stimtrain.training.schedule import Phase
from stimtrain.training.setup import Setup

both = pytest.mark.parametrize("controller", [PaperController, GreedyController])
TASKS = {"digits": lambda: digits(40), "ring": lambda: Ring(20), "and_gate": AndGate}


class Covariance(PlasticityRule):
    def forward(self, weights, post, pre, signs):
        return (post - 0.05) * (pre - 0.05) * signs


def bench_for(task, tissue, rule=None, noise=None):
    return bench_on(
        task, rule=rule, noise=noise, probe=lambda rows: torch.as_tensor(tissue.probe(rows.numpy()))
    )


def start(task, controller, estimator=PaperEstimator, rule=None, noise=None, seed=0, **limits):
    tissue = RateTissue(task.naive_network(seed), rule or task.physics.rule, noise=noise)
    electrodes = Electrodes(task.n_neurons, task.physics.stimulation_range, **limits)
    trainer = Run(
        Setup(
            task, tissue, controller, estimator(), rule or task.physics.rule, electrodes, noise or Noise(), 1
        )
    )
    trainer.survey()
    return trainer, tissue


def true_cost(task, tissue):
    return float(task.cost(torch.as_tensor(tissue.true_weights())))


@pytest.mark.slow
@both
def test_the_and_gate_is_learned_from_a_silent_output(controller):
    task = AndGate()
    trainer, tissue = start(task, controller())
    assert true_cost(task, tissue) == 0.25
    for _ in range(700):
        cycle(trainer, Phase("training", 1))
        if trainer.confirm():
            break
    assert true_cost(task, tissue) < 1e-3
    assert tissue.true_weights()[3] == pytest.approx([1, 1, -1, 0], abs=0.12)


@pytest.mark.parametrize(
    ("name", "asked", "positive"),
    [("ring", None, True), ("digits", None, False), ("ring", False, False), ("digits", True, True)],
)
def test_random_starts_are_as_printed_for_each_task_unless_asked_otherwise(name, asked, positive):
    task, controller = Ring(20) if name == "ring" else digits(40), PaperController(positive_starts=asked)
    network = task.naive_network()
    controller.attach(bench_for(task, RateTissue(network, task.physics.rule)))
    assert bool(controller._draw().min() >= 0) == positive


def test_starts_from_the_whole_range_correct_a_ring_that_any_positive_stimulus_ignites():
    task, controller = Ring(), PaperController(positive_starts=False)
    rule = HebbianRule(eta=(1, -1.1), theta=(0.175, 0.1), beta1=6.25, beta2=2.5, bound=0.1)
    network = task.naive_network()
    network.weights = task.target * torch.where(network.signs > 0, 2.0, 0.0)
    controller.attach(bench_for(task, tissue := RateTissue(network, rule), rule))
    before, peaks = true_cost(task, tissue), []
    for _ in range(20):
        network.weights = torch.as_tensor(tissue.true_weights())
        peaks.append(tissue.stimulate(controller.plan(network, rule, 1).numpy()).max())
    assert np.median(peaks) > 0.01
    assert true_cost(task, tissue) < 0.7 * before


@both
@pytest.mark.parametrize("name", TASKS)
@pytest.mark.parametrize("estimator", [PaperEstimator, TrackingEstimator])
def test_the_cost_falls(controller, name, estimator):
    task = TASKS[name]()
    trainer, tissue = start(task, controller(), estimator, seed=3)
    before = true_cost(task, tissue)
    for _ in range(10):
        cycle(trainer, Phase("training", 1))
        objective = trainer.controller.inner_objective()
        assert objective[-1] < 0
    assert true_cost(task, tissue) < before


@both
@pytest.mark.parametrize("name", TASKS)
@pytest.mark.parametrize(
    "conditions",
    [
        lambda n: {"rule": BCMRule(), "reach": groups(n)},
        lambda n: {"rule": OjaRule(), "positive_only": True, "levels": 2},
        lambda n: {"rule": Covariance(), "reach": array(n, 3), "levels": 3},
        lambda n: {"noise": Noise(0.01, 0.01, 1e-4)},
    ],
    ids=["bcm-groups", "oja-on-off", "own-array-levels", "noise"],
)
def test_plans_keep_to_the_electrodes_under_any_rule_and_noise(controller, name, conditions):
    task = TASKS[name]()
    limited = controller(max_steps=20) if controller is PaperController else controller(steps=5)
    trainer, _ = start(task, limited, **conditions(task.n_neurons))
    electrodes = trainer.bench.electrodes
    for _ in range(2):
        cycle(trainer, Phase("training", 1))
    amplitudes = limited.plan(trainer.estimator.network, trainer.estimator.rule, 1)
    assert amplitudes.shape == (electrodes.n_electrodes,)
    torch.testing.assert_close(electrodes.limit(amplitudes), amplitudes)
    assert trainer.estimator.network.weights.isfinite().all()


@both
@pytest.mark.parametrize("name", TASKS)
def test_a_restored_run_goes_on_exactly(controller, name):
    first, _ = start(TASKS[name](), controller())
    for _ in range(3):
        cycle(first, Phase("training", 1))
    torch.save(first.snapshot(), file := io.BytesIO())
    fresh, _ = start(TASKS[name](), controller())
    second = Run(fresh.setup, checkpoint=torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for run in [first, second] * 3:
        cycle(run, Phase("training", 1))
    np.testing.assert_array_equal(first.gate.arrays(), second.gate.arrays())


def test_greedy_harms_a_network_at_its_target_no_more_than_silence_does():
    task = Ring(20)
    network = task.naive_network(0)
    network.weights = task.target.clone()
    planned, resting = (RateTissue(network, task.physics.rule) for _ in range(2))
    planner = GreedyController()
    planner.attach(bench_for(task, planned))
    planned.stimulate(planner.plan(network, task.physics.rule, 1).numpy())
    resting.stimulate(np.full(20, -0.4))
    assert true_cost(task, planned) <= true_cost(task, resting) * 1.01


def plan_once(controller, task, tissue=None):
    network = task.naive_network(0)
    controller.attach(bench_for(task, tissue or RateTissue(network, task.physics.rule)))
    return network, controller.plan(network, task.physics.rule, 1)


def test_the_inner_objective_is_the_paper_s_w():
    task, controller = digits(60), PaperController(step_penalty=1, regularization=1, gap=0.024, sharpness=1)
    network, amplitudes = plan_once(controller, task)
    tissue = RateTissue(network, task.physics.rule)
    tissue.stimulate(amplitudes.numpy())
    change = torch.as_tensor(tissue.true_weights()) - network.weights
    ahead, behind = (network.weights + nudge * change for nudge in (0.01, -0.01))
    slope = (
        task.cost(ahead) + task.regularization(ahead) - task.cost(behind) - task.regularization(behind)
    ) / 0.02
    gamma = 1 / (0.025**2 * network.mask.sum())
    values = controller.inner_objective()
    assert values == sorted(values, reverse=True)
    assert values[-1] == pytest.approx(float(slope / 0.003 + gamma * change.square().sum()), rel=0.01)


@pytest.mark.parametrize("setting", [{"gap": 0.1}, {"sharpness": 8}])
def test_the_hinge_s_settings_change_the_plan_and_not_the_task(setting):
    task = digits(60)
    before = task.cost(task.naive_network(0).weights)
    network, planned = plan_once(PaperController(**setting), task)
    assert not torch.allclose(planned, plan_once(PaperController(), task)[1], atol=1e-4)
    assert task.cost(network.weights) == before


@pytest.mark.parametrize(("level", "is_kept"), [(0.4, True), (-0.4, False)])
def test_the_start_is_chosen_by_its_product_with_the_gradient(level, is_kept):
    # Under this cost, more drive always helps. Silence has the product 0, and random drive a negative one.
    class Growing(Ring):
        def cost(self, weights):
            return 9 - weights[:16, :16].sum()

    task = Growing(20)
    rule = task.physics.rule.replace(theta=0.0)
    controller = PaperController(wake=False, guard=None)
    controller.attach(bench_for(task, None, rule))
    previous = torch.full((20,), level)
    controller.restore({"previous": previous, "curvature": 0.0})
    assert (
        torch.equal(controller._start(controller._linearise(controller.bench.belief())).amplitudes, previous)
        == is_kept
    )


class Elsewhere:
    """Tissue that settles in a state of high activity in its first few probes."""

    def __init__(self, task, times):
        self.tissue, self.times, self.probed = RateTissue(task.naive_network(0), task.physics.rule), times, []

    def probe(self, stimulation):
        self.probed.append(stimulation[0])
        return self.tissue.probe(stimulation) + 0.4 * (len(self.probed) <= self.times)


@pytest.mark.parametrize("fault", ["counting", "gaps", "a burst"])
def test_the_guard_accepts_a_true_prediction_despite(fault):
    task, noise = Ring(20), Noise(counting=fault == "counting")
    tissue = Elsewhere(task, times=fault == "a burst")
    tissue.tissue = RateTissue(task.naive_network(0), task.physics.rule, noise=noise)
    bench = bench_for(task, tissue, noise=noise)
    if fault == "gaps":
        bench = replace(
            bench, probe=lambda rows, probe=bench.probe: probe(rows).index_fill(1, torch.arange(5), np.nan)
        )
    planned = OneCycle(bench.belief(), bench.electrodes, task.cost, 0).score(torch.full((1, 20), 0.3))[0]
    assert all(tissue_agrees(bench, planned, 0.05) for _ in range(20))
    assert not tissue_agrees(bench, replace(planned, rates=planned.rates * (torch.arange(20) != 9)), 0.05)


def test_the_guard_plans_again_when_the_tissue_settles_elsewhere():
    task, controller = Ring(20), PaperController()
    tissue = Elsewhere(task, times=3)  # fewer would pass for bursts
    _, amplitudes = plan_once(controller, task, tissue)
    assert controller.diagnostics()["control/guard_rejections"] == 1
    assert np.array_equal(amplitudes, tissue.probed[3])
    assert not np.allclose(amplitudes, tissue.probed[0], atol=1e-3)


@pytest.mark.parametrize("controller", [PaperController(max_steps=40), GreedyController()], ids=type)
def test_tissue_that_never_agrees_is_silenced(controller):
    task = Ring(20)
    _, amplitudes = plan_once(controller, task, Elsewhere(task, times=np.inf))
    assert amplitudes.tolist() == pytest.approx([-0.4] * 20)


@both
def test_without_the_guard_nothing_is_probed(controller):
    task = Ring(20)
    tissue = Elsewhere(task, times=np.inf)
    plan_once(controller(guard=None), task, tissue)
    assert not tissue.probed


@pytest.mark.parametrize(
    ("controller", "key", "value"),
    [
        (PaperController, "step_penalty", -1),
        (PaperController, "regularization", None),
        (PaperController, "guard", float("nan")),
        (PaperController, "max_steps", 0),
        (PaperController, "wake", "yes"),
        (PaperController, "gap", 0),
        (GreedyController, "restarts", 1.5),
        (GreedyController, "learning_rate", float("inf")),
    ],
)
def test_bad_settings_are_named(controller, key, value):
    with pytest.raises(InputError, match=f"controller.{key}"):
        controller(**{key: value})
