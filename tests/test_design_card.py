"""What a PyTorch user may expect: real modules, a real optimiser, and fast paths that change no answer."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from doubles import Watched
from harness import command
from planning import ASSEMBLIES as TASK
from planning import attached, bench_for, descent_on, even_plan, uniform
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from stimtrain import InputError, RateTissue, load_run, train
from stimtrain.control.greedy import GreedyController
from stimtrain.control.lookahead import Lookahead
from stimtrain.control.paper import PaperController
from stimtrain.control.planning.rollout import Rollout
from stimtrain.control.planning.settings import Settings
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver, count_unconverged
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PolynomialRule
from stimtrain.model.rules import HebbianRule
from stimtrain.tasks.hinge import CurrentHinge

PROJECT, N = Path(__file__).parents[1], 8
BRIEF = {"horizon": 40, "steps": 3, "segments": 4, "review_steps": 3}


def run(controller=None, tissue=None, **options):
    tissue = tissue or RateTissue(TASK.naive_network(), TASK.physics.rule)
    return train(TASK, tissue, controller=controller or Lookahead(**BRIEF), **{"cycles": 2} | options)


def test_the_top_level_holds_what_the_card_lists():
    names = ("pyproject.toml", "stimtrain", "conf", "scripts", "tests", "outputs", "README.md")
    assert [name for name in names if not (PROJECT / name).exists()] == []


# Optimisers


@pytest.mark.parametrize("make", [partial(Lookahead, **BRIEF), GreedyController, PaperController])
def test_each_controller_gets_its_gradient_from_backward(make, monkeypatch):
    sizes = []
    monkeypatch.setattr(torch.Tensor, "backward", lambda *_, **__: None)
    with register_optimizer_step_post_hook(
        lambda optimizer, *_: sizes.append(optimizer.param_groups[0]["params"][0].grad.abs().max())
    ):
        run(make())
    assert max(sizes) == 0


def was_stepped(send):
    """Whether the first stimulus that `send` returns is a row that an optimiser's step left in its tensor."""
    rows, before = [], []

    def tensor_of(optimizer):
        return optimizer.param_groups[0]["params"][0].detach().clone()

    def note(optimizer, *_):
        tensor = tensor_of(optimizer)
        if not tensor.equal(before[-1]):
            rows.append(tensor[0].clamp(*TASK.physics.stimulation_range).numpy())

    with (
        register_optimizer_step_pre_hook(lambda optimizer, *_: before.append(tensor_of(optimizer))),
        register_optimizer_step_post_hook(note),
    ):
        sent = send()[0]
    assert rows and (np.abs(sent) < 0.39).any()  # at the ends of the range, rows could agree by chance
    return bool(np.abs(np.array(rows) - sent).max(1).min() < 1e-6)


@pytest.mark.parametrize(("options", "is_stepped"), [({}, True), ({"variables": "rates"}, False)])
def test_by_default_the_optimiser_steps_the_very_stimulation_that_the_tissue_is_sent(options, is_stepped):
    rig = Watched(RateTissue(TASK.naive_network(), TASK.physics.rule))

    def send():
        run(Lookahead(**BRIEF, **options), rig, report=False)
        return [rows[0] for kind, rows, _ in rig.calls if kind == "stimulate"]

    assert was_stepped(send) == is_stepped


@pytest.mark.parametrize(("words", "is_stepped"), [([], True), (["controller.variables=rates"], False)])
def test_so_it_does_under_the_command_s_defaults(words, is_stepped, tmp_path):
    np.savetxt(tmp_path / "target.csv", TASK.target, delimiter=",")
    keys = f"task=structure task.file={tmp_path}/target.csv cycles=2 report=false"
    words = [*words, "controller.steps=3", "controller.review_steps=1"]

    def send():
        assert command(*keys.split(), *words, f"hydra.run.dir={tmp_path / 'run'}") == 0
        return load_run(tmp_path / "run").stimulation

    assert was_stepped(send) == is_stepped


@pytest.mark.parametrize("make", [partial(Lookahead, **BRIEF), GreedyController, PaperController])
def test_an_estimate_s_own_forward_is_refused_unless_it_changes_nothing(make):
    class Scaled(Network):
        def forward(self, stimulation):
            return self.factor * super().forward(stimulation)

    naive, rule = TASK.naive_network(), TASK.physics.rule
    network = Scaled(naive.weights, naive.mask, naive.signs)
    network.factor, controller = 1.0, attached(make(), TASK, network)
    assert controller.plan(network, rule, 40).any()
    network.factor = 0.5
    with pytest.raises(InputError, match=r"Scaled\.forward.*override currents"):
        controller.plan(network, rule, 40)


@pytest.mark.parametrize("make", [partial(Lookahead, **BRIEF), GreedyController, PaperController])
def test_each_controller_steps_a_torch_optimiser_on_its_stimulation(make):
    stepped = []

    def note(optimizer, *_):
        (tensor,) = optimizer.param_groups[0]["params"]
        stepped.append((tensor.shape[-1], bool(tensor.grad.any())))

    with register_optimizer_step_post_hook(note):
        run(make())
    assert (N, True) in stepped


def test_the_stimuli_are_the_optimisers_work():
    class Idle(torch.optim.SGD):
        def step(self, closure=None):
            return None

    def first_stimulus(steps, **options):
        controller = attached(Lookahead(**BRIEF | {"steps": steps}, **options), TASK)
        return controller.plan(TASK.naive_network(), TASK.physics.rule, 40)

    assert torch.equal(first_stimulus(3, optimizer=Idle), first_stimulus(30, optimizer=Idle))
    assert not torch.allclose(first_stimulus(30), first_stimulus(30, optimizer=Idle))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [(name, {}) for name in ("Adam", "AdamW", "SGD", "RMSprop", "Adagrad", "Adadelta", "Rprop", "LBFGS")]
    + [("LBFGS", {"line_search_fn": "strong_wolfe"})],
)
@pytest.mark.parametrize("by_rates", [False, True])
def test_an_optimiser_descends_without_tuning(name, arguments, by_rates):
    bench = bench_for(TASK, rule=TASK.physics.rule.replace(theta=0.05))  # silence is then no local minimum
    descent = descent_on(bench, optimizer=partial(getattr(torch.optim, name), **arguments))
    outcome = descent(even_plan(0.2 * uniform(6, N).float(), 40, by_rates), 80)
    assert outcome.loss < 0.7 * descent.history[0]


def test_changing_the_target_alone_changes_the_optimiser(tmp_path):
    words = ["task=and_gate", "cycles=1", "report=false", *(f"controller.{k}={v}" for k, v in BRIEF.items())]
    kinds = set()
    with register_optimizer_step_post_hook(lambda optimizer, *_: kinds.add(type(optimizer))):
        chosen = "controller.optimizer._target_=torch.optim.RMSprop"
        assert command(*words, chosen, f"hydra.run.dir={tmp_path / 'run'}") == 0
    assert kinds == {torch.optim.RMSprop}
    assert load_run(tmp_path / "run").settings["controller.optimizer._target_"] == "torch.optim.RMSprop"


@pytest.mark.parametrize(
    ("optimizer", "cause"),
    [
        (nn.Linear, "subclass of torch.optim.Optimizer"),
        (torch.optim.SparseAdam, "dense gradients"),
        (partial(torch.optim.SGD, betas=1), "betas"),
    ],
)
def test_an_optimiser_that_cannot_step_is_refused_at_once(optimizer, cause):
    with pytest.raises(InputError, match=cause):
        Lookahead(optimizer=optimizer)


def test_the_planners_settings_are_validated():
    with pytest.raises(InputError, match=r"(?s)usable.*checks"):
        Settings(usable=1.5, checks=0)


# Modules


def test_a_run_calls_the_network_the_rule_and_the_estimator_outside_the_simulator(monkeypatch):
    called = set()

    def watch(kind):
        def forward(module, *arguments):
            called.add(kind)
            return original(module, *arguments)

        original = kind.forward
        monkeypatch.setattr(kind, "forward", forward)

    class Unwatched(RateTissue):
        def probe(self, stimulation):
            return self._unseen(super().probe, stimulation)

        def stimulate(self, stimulation):
            return self._unseen(super().stimulate, stimulation)

        def _unseen(self, method, stimulation):
            before, rates = set(called), method(stimulation)
            called.intersection_update(before)
            return rates

    kinds = {Network, PolynomialRule, TrackingEstimator}
    for kind in kinds:
        watch(kind)
    run(tissue=Unwatched(TASK.naive_network(), TASK.physics.rule))
    assert called == kinds


def test_to_moves_every_tensor_of_a_network_and_a_rule():
    network = TASK.naive_network()
    network.activation = Activation(0.01 + 0.02 * uniform(N), uniform(N))
    assert network.to(torch.float32)(uniform(N).float()).dtype == torch.float32
    for module in (network.to("meta"), HebbianRule().to("meta")):
        assert all(tensor.is_meta for tensor in module.buffers())
        assert not any(torch.is_tensor(value) for part in module.modules() for value in vars(part).values())


# Fast paths


class Tanh(Activation):
    def forward(self, current):
        return torch.tanh(2 * current).relu()


def hooked(module):
    module.register_forward_hook(lambda _, arguments, result: 0.5 * result)
    return module


ACTIVATIONS = {
    "subclass": Tanh,
    "hook": lambda: hooked(Activation()),
    "per neuron": lambda: Activation(0.002 + 0.03 * uniform(N), 2 * uniform(N, seed=1)),
}


def integrated(weights, stimulation, phi):
    rates = torch.zeros_like(stimulation)
    for _ in range(60):
        rates = phi(rates @ weights.T + stimulation)
    return rates


@pytest.mark.parametrize("kind", ACTIVATIONS)
def test_the_fixed_point_and_its_gradient_obey_the_activation(kind):
    phi, results = ACTIVATIONS[kind](), []
    for settle in (integrated, lambda *arguments: Solver()(*arguments).rates):
        leaves = [(0.05 * uniform(N, N)).requires_grad_(), (0.4 * uniform(3, N) - 0.1).requires_grad_()]
        rates = settle(*leaves, phi)
        results.append((rates, *torch.autograd.grad(rates.square().sum(), leaves)))
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("kind", ACTIVATIONS)
def test_the_planners_objective_obeys_the_activation(kind):
    phi, inputs, lit = ACTIVATIONS[kind](), 0.2 * uniform(2, N), torch.eye(2, dtype=torch.bool)
    fast, plain = (CurrentHinge(inputs, lit, [3, 4], phi, 1e-12, compiled) for compiled in (True, False))
    assert float(fast(0.05 * uniform(N, N))) == pytest.approx(float(plain(0.05 * uniform(N, N))), rel=1e-6)


class Halved(HebbianRule):
    def change(self, weights, rates, signs):
        return 0.5 * super().change(weights, rates, signs)


class Decaying(HebbianRule):
    def forward(self, weights, post, pre, signs):
        return super().forward(weights, post, pre, signs) - weights


class Normalised(HebbianRule):
    def step(self, *arguments):
        weights = super().step(*arguments)
        return weights / (1 + weights.abs().sum(-1, keepdim=True))


RULES = {
    "plain": HebbianRule,
    "change": Halved,
    "forward": Decaying,
    "step": Normalised,
    "hook": lambda: hooked(HebbianRule()),
    "per synapse": lambda: HebbianRule().mismatched(0.5, N, np.random.default_rng(0)),
}


@pytest.mark.parametrize(
    ("rule", "activation"), [*((name, None) for name in RULES), *(("plain", name) for name in ACTIVATIONS)]
)
def test_plans_predict_what_the_tissue_does(rule, activation):
    network, stimuli = TASK.naive_network(), 0.5 * uniform(4, N) - 0.1
    network.activation = ACTIVATIONS.get(activation, Activation)()
    tissue = RateTissue(network, RULES[rule]())
    for stimulus in stimuli:
        tissue.stimulate(stimulus.numpy())
    rollout = Rollout(network, RULES[rule](), 4, solver=Solver(), dtype=torch.float64)
    predicted, true = rollout(stimuli, torch.ones(4).double(), [4])[0][0], tissue.true_weights()
    is_tabulated = rule in ("change", "forward", "hook")
    assert predicted.numpy() == pytest.approx(true, abs=1e-5 if is_tabulated else 1e-10)
    assert bool(rollout.model) == (is_tabulated or (rule == "plain" and activation in (None, "per neuron")))


@pytest.mark.parametrize("make", [Activation, Tanh, ACTIVATIONS["per neuron"]])
def test_a_second_derivative_through_the_fixed_point_is_right(make):
    phi, leaves = make(), [0.1 * uniform(N, N), 0.01 + 0.2 * uniform(2, N, seed=2)]
    settle = lambda weights, stimulation: Solver(1e-15)(weights, stimulation, phi).rates  # noqa: E731
    assert torch.autograd.gradgradcheck(settle, [leaf.requires_grad_() for leaf in leaves], fast_mode=True)


def test_a_kernel_refuses_a_second_derivative():
    weights = (0.05 * uniform(N, N)).requires_grad_()
    loss = CurrentHinge(0.2 * uniform(2, N), torch.eye(2, dtype=torch.bool), [3, 4], Activation())(weights)
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(loss, weights, create_graph=True)


def test_solves_that_do_not_converge_are_counted_and_logged():
    with count_unconverged() as unconverged:
        Solver(max_steps=3, strict=False)(0.05 * uniform(N, N), 0.2 * uniform(5, N), Activation())
    assert unconverged.count == 5

    def fail(count):
        Solver(max_steps=1, strict=False)(0.05 * uniform(N, N), 0.2 * uniform(count, N), Activation())

    class Hasty(TrackingEstimator):
        def update(self, *cycle):
            super().update(*cycle)
            fail(50)

    class Hurried(Lookahead):
        def _follow(self, *arguments):
            fail(7)
            return super()._follow(*arguments)

    plain, failing = run().scalars, run(Hurried(**BRIEF), estimator=Hasty()).scalars
    for name, more in (("estimate/unconverged", [0, 50, 50]), ("control/unconverged", [7, 7])):
        assert (failing[name][1] - plain[name][1]).tolist() == more
