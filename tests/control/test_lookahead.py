import io
import threading
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from doubles import Watched
from planning import GROWTH, attached, bench_for, fewest_cycles_of_growth, follow, two_pairs

from stimtrain import Classification, Electrodes, InputError, Noise, RateTissue, Ring, digits, train
from stimtrain.control.lookahead import Lookahead
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rules import HebbianRule
from stimtrain.tasks.sequential import Verdict
from stimtrain.tissue.electrodes import groups
from stimtrain.training.loop import cycle, run_loop
from stimtrain.training.observer import Observer
from stimtrain.training.run import Run
from stimtrain.training.schedule import Phase
from stimtrain.training.setup import Setup
from stimtrain.training.stopping import LearnedTest


def tissue_for(task, rule=None, kind=RateTissue, **options):
    return kind(task.naive_network(seed=100), rule or task.physics.rule, **options)


def quick(**options):
    return Lookahead(**{"horizon": 120, "steps": 200, "segments": 12, "review_steps": 10} | options)


def brief(kind=Lookahead, **options):
    return kind(**{"horizon": 30, "steps": 60, "segments": 6, "review_steps": 5} | options)


def assessment(task, tissue):
    return task.assess(torch.as_tensor(tissue.true_weights()))


def sent(rig, kind):
    return np.concatenate([rows for name, rows, _ in rig.calls if name == kind])


def run_for(task, tissue, controller, levels=None, **options):
    electrodes = Electrodes(task.n_neurons, task.physics.stimulation_range, levels=levels)
    parts = task, tissue, controller, TrackingEstimator(), task.physics.rule, electrodes, Noise()
    return Run(Setup(*parts, 500, **options))


# Learning


@pytest.mark.slow
@pytest.mark.parametrize(("make_task", "most_cycles"), [(digits, 350), (Ring, 80)])
def test_the_papers_tasks_are_learned_through_the_protocol_alone(make_task, most_cycles):
    task = make_task()
    rig = Watched(tissue := tissue_for(task))
    result = train(task, rig, cycles=most_cycles)
    assert result.success and assessment(task, tissue).learned
    assert np.abs(sent(rig, "stimulate")).max() <= task.physics.stimulation_range[1]
    survey = sent(rig, "probe")[: result.first_probes]
    assert survey.any(1).sum() <= 3 * task.n_neurons  # blank probes watch the activity at rest
    assert len(sent(rig, "probe")) <= result.first_probes + 14 * result.cycles


@pytest.mark.slow
def test_stimuli_and_probes_obey_shared_on_off_electrodes():
    task = two_pairs()
    electrodes = Electrodes(40, (-0.2, 0.2), reach=groups(40), positive_only=True, levels=2)
    rig = Watched(tissue := tissue_for(task))
    train(task, rig, controller=quick(), electrodes=electrodes, cycles=200)
    probes = [probe for probe in sent(rig, "probe") if not (probe == task.inputs.numpy()).all(1).any()]
    rows = np.concatenate([sent(rig, "stimulate"), probes])
    assert set(np.unique(rows)) == {0.0, 0.2}
    assert (rows[:, ::2] == rows[:, 1::2]).all()
    assert assessment(task, tissue).metrics["margin"] > 0


@pytest.mark.slow
def test_it_plans_through_a_user_s_rule():
    class Saturating(PlasticityRule):
        def forward(self, weights, post, pre, signs):
            return signs * torch.tanh(5 * (post - 0.08)) * pre / 5 - 0.1 * weights**3

    task, rule = two_pairs(), Saturating()
    assert train(task, tissue_for(task, rule), controller=quick(segments=6), rule=rule, cycles=400).success


def test_it_trains_with_a_rule_whose_constants_require_gradients_and_leaves_them_alone():
    eta = torch.tensor([1.0, -1.2], dtype=torch.float64, requires_grad=True)
    rule = HebbianRule(eta=eta, theta=0)
    assert train(GROWTH, tissue_for(GROWTH, rule), controller=brief(), rule=rule).success
    assert (eta.tolist(), eta.grad) == ([1.0, -1.2], None)


@pytest.mark.slow
def test_upkeep_holds_a_task_that_rest_would_lose():
    task, learned = two_pairs(), {}
    for stimulated in (True, False):
        tissue = tissue_for(task)
        train(task, tissue, controller=quick(), upkeep=100, upkeep_stimulation=stimulated)
        learned[stimulated] = assessment(task, tissue).learned
    assert learned == {True: True, False: False}


@pytest.mark.slow
def test_a_second_task_is_learned_while_the_first_is_kept():
    first, second = (two_pairs(np.eye(4)[rows], n_neurons=70) for rows in ([0, 1], [3, 2]))
    tissue = tissue_for(first)
    assert train(first, tissue, controller=quick()).success
    run_loop(run_for(second, tissue, quick(), kept=[first]), Observer())
    assert assessment(second, tissue).learned
    assert assessment(first, tissue).learned


# Replanning


@pytest.mark.parametrize(("horizon", "excess"), [(15, 1.2), (100, 2)])
def test_a_poor_guess_at_the_horizon_is_corrected(horizon, excess):
    result = train(GROWTH, tissue_for(GROWTH), controller=brief(horizon=horizon))
    assert result.success
    assert result.cycles <= excess * fewest_cycles_of_growth(GROWTH.naive_network(100))


def test_a_plan_that_falls_behind_grows_until_it_works():
    controller = attached(brief(), GROWTH)
    network = follow(controller, GROWTH.naive_network(), 100, until=3)[2]
    stimuli, _, network = follow(controller, network.with_weights(0.8 * network.weights), 100)
    assert len(stimuli) > 3
    assert GROWTH.is_learned(network.weights)


def test_a_plan_that_runs_out_is_followed_by_another():
    controller = attached(brief(), GROWTH)
    network = follow(controller, GROWTH.naive_network(), 100)[2]
    setback = network.with_weights(0.8 * network.weights)
    assert not GROWTH.is_learned(setback.weights)
    assert GROWTH.is_learned(follow(controller, setback, 100)[2].weights)


def test_a_plan_is_fitted_into_a_budget_that_shrinks():
    network, controller = GROWTH.naive_network(), attached(brief(), GROWTH)
    controller.plan(network, controller.bench.rule, 100)
    assert controller.forecast().cycles_left > 3
    controller.plan(network, controller.bench.rule, 3)
    assert controller.forecast().cycles_left == 2


# Ending when no plan helps


def on_rigid_tissue(**options):
    channels = {"input_channels": "0-1", "output_channels": "2-3", "n_neurons": 12, "encoding": "direct"}
    task = Classification(np.eye(2), ["a", "b"], test_features=[[0.9, 0.1]], test_labels=["a"], **channels)
    rule, noise = task.physics.rule.replace(gain=1e-9), Noise(counting=True)
    rig = Watched(tissue_for(task, rule, noise=noise, seed=100))
    controller = Lookahead(horizon=4, segments=2, steps=2, review_steps=1)
    return train(task, rig, controller=controller, rule=rule, noise=noise, cycles=9, seed=100, **options)


def test_a_classification_that_no_plan_improves_ends_unlearned_and_is_still_scored():
    result = on_rigid_tissue()
    assert (result.status, result.success, result.learned_at) == ("finished", False, None)
    assert result.cycles < 9
    assert "is predicted to raise the accuracy" in result.reason
    assert result.metrics["accuracy"] < 0.7
    assert "test_accuracy" in result.metrics


def test_it_gets_a_last_look_which_may_still_confirm_it():
    with mock.patch.object(LearnedTest, "__call__", lambda _, last, **__: Verdict(last)):
        result = on_rigid_tissue()
    assert result.success
    assert result.learned_at == result.cycles < 9


def test_it_spends_its_whole_budget_if_asked_to():
    assert on_rigid_tissue(stop_when_learned=False).cycles == 9


def test_a_network_without_synapses_is_stimulated_safely_and_given_up_early():
    task, nothing = two_pairs(), torch.zeros(40, 40, dtype=torch.float64)
    rig = Watched(RateTissue(Network(nothing, nothing, task.signs()), task.physics.rule))
    result = train(task, rig, controller=brief(horizon=5, steps=10), cycles=50)
    assert not result.success and result.cycles < 25
    assert "no further plan is predicted" in result.reason
    assert np.abs(result.stimulation).max() <= 0.2


# Resuming


@pytest.mark.parametrize(
    ("controller", "options", "phase"),
    [
        ({}, {}, "training"),
        ({"variables": "rates"}, {}, "training"),
        ({}, {"levels": 3}, "training"),
        ({}, {"effort": "thorough"}, "training"),
        ({}, {}, "upkeep"),
    ],
    ids=["mid-plan", "rates", "levels", "thorough", "upkeep"],
)
def test_a_restored_run_goes_on_exactly(controller, options, phase):
    def start():
        tissue, planner = tissue_for(task := two_pairs(), mismatch=0.2), brief(steps=10, **controller)
        return run_for(task, tissue, planner, stop_when_learned=False, **options)

    first = start()
    first.survey()
    for name in ("training", phase, phase):
        cycle(first, Phase(name, 12))
    assert first.controller.diagnostics()["control/planned_cycles"] > 0
    torch.save(first.snapshot(), file := io.BytesIO())
    second = Run(start().setup, checkpoint=torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for left in range(12, 0, -1):  # through the reviews, to the plan's end
        for run in (first, second):
            cycle(run, Phase(phase, left))
        assert first.controller.diagnostics() == second.controller.diagnostics()
        assert first.controller.forecast() == second.controller.forecast()
    np.testing.assert_array_equal(first.gate.arrays(), second.gate.arrays())


# Effort


def thorough(controller=Lookahead, tissue=RateTissue, **options):
    parts = {"controller": brief(controller, steps=10), "effort": "thorough", "cycles": 8}
    return train(task := two_pairs(), tissue_for(task, kind=tissue), **parts | options)


def test_planning_goes_on_during_the_stimulus_and_its_timing_changes_nothing():
    held, improved, waits = threading.Semaphore(0), threading.Semaphore(0), []

    class Late(Lookahead):
        def work_while_held(self, *arguments):
            def once_held():
                assert held.acquire(timeout=60)
                work()
                improved.release()

            return (work := super().work_while_held(*arguments)) and once_held

    class Idle(Lookahead):
        def work_while_held(self, *arguments):
            return None

    class Slow(RateTissue):
        def stimulate(self, stimulation):
            assert threading.current_thread() is threading.main_thread()
            held.release()
            waits.append(len(waits) >= 3 or improved.acquire(timeout=60))
            return super().stimulate(stimulation)

    instant = thorough().stimulation
    np.testing.assert_array_equal(thorough(Late, Slow).stimulation, instant)
    assert all(waits)
    assert not np.array_equal(thorough(Idle).stimulation, instant)


def test_the_planners_thread_does_not_read_the_count_of_cycles_which_the_stimulus_changes():
    task, controller, cycles = two_pairs(), brief(steps=2), mock.Mock(return_value=0)
    controller.attach(replace(bench_for(task), effort="thorough", cycles=cycles))
    state = task.naive_network(), task.physics.rule, 500
    controller.plan(*state)
    work = controller.work_while_held(*state)
    cycles.reset_mock()
    work()
    cycles.assert_not_called()


def test_an_error_on_the_planners_thread_ends_the_run():
    class Failing(Lookahead):
        def work_while_held(self, *arguments):
            return lambda: 1 / 0

    with pytest.raises(ZeroDivisionError):
        thorough(Failing)


def test_an_unknown_effort_is_refused():
    with pytest.raises(InputError, match=r"effort must be.*quick.*thorough"):
        thorough(effort="slow")


def test_bad_settings_are_all_named():
    with pytest.raises(InputError, match=r"(?s)controller\.segments.*controller\.step_size"):
        Lookahead(segments=0, step_size=float("nan"))
