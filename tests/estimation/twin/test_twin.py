import logging
from unittest import mock

import numpy as np
import pytest
import torch
from doubles import Rig
from harness import MATURE, assert_same_run

from stimtrain import (
    Association,
    Classification,
    Electrodes,
    InputError,
    Noise,
    RateTissue,
    Structure,
    TissueError,
    load_run,
    train,
)
from stimtrain.control.lookahead import Lookahead
from stimtrain.control.random import RandomController
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.model.rollout import roll_out
from stimtrain.tasks.base import Physics
from stimtrain.tissue.culture import Culture
from stimtrain.training.stopping import LearnedTest

N = 50


def pairs(**options):
    return Association([[1, 0], [0, 1]], [[1, 0], [0, 1]], copies=8, n_neurons=N, **options)


def culture(task, seed=0, **traits):
    cells = task.input_channels + task.output_channels
    return Culture(
        task.naive_network(seed), task.physics.rule, task_cells=cells, hidden=8, seed=seed, **traits
    )


def run(task, tissue, **options):
    twin = TwinEstimator()
    defaults = {"controller": RandomController(), "noise": Noise(counting=True), "report": False}
    return twin, train(task, tissue, estimator=twin, **defaults | options)


def test_a_small_culture_with_every_trait_is_taught_through_its_recordings_alone():
    task = pairs()
    tissue = culture(task, mismatch=0.1)
    twin, result = run(task, rig := Rig(tissue), controller=Lookahead(steps=300), minutes=500)
    assert result.success, result.reason
    assert result.test == "recorded responses"
    assert result.confidence > 0.99
    assert task.confirms(torch.as_tensor(tissue.true_responses(task.inputs.numpy())), 0.0)
    assert tissue.peak_rate < 0.7
    assert float(twin.fit.potential.pace[0]) == pytest.approx(0.7, abs=0.15)

    # Another reading of the same trials leaves the responses where they were.
    before = twin.network(task.inputs)
    twin.fit.refit(2)
    assert (twin.fit.network()(task.inputs) - before).square().mean().sqrt() < 0.004

    # The fit still passes, but the recordings have the last word.
    rig._scale = 0.5
    test = LearnedTest(twin, lambda sent: torch.as_tensor(rig.probe(sent.numpy())))
    assert "recorded responses do not clear" in test(last=True).reason


@pytest.mark.slow
def test_a_small_mature_culture_is_taught_two_sites_through_an_array():
    task = Classification(
        np.eye(2), ["a", "b"], encoding="direct", test_share=0, n_neurons=40, n_electrodes=20
    )
    chosen = {"task_cells": task.output_channels, "task_electrodes": task.input_channels}
    tissue = Culture(
        task.naive_network(100), task.physics.rule, hidden=8, seed=100, n_electrodes=20, **chosen, **MATURE
    )

    def true_accuracy():
        rates = torch.as_tensor(tissue.true_responses(task.inputs.numpy()))
        return float(task.chance_right(rates, task.labels, exact=True).mean())

    assert true_accuracy() < 0.7
    electrodes = Electrodes(40, (0, 0.2), count=20)
    controller = Lookahead(steps=200, segments=16, review_steps=20)
    twin, result = run(task, tissue, controller=controller, electrodes=electrodes, minutes=240)
    assert result.success, result.reason
    assert true_accuracy() > 0.9
    assert tissue.peak_rate < 0.7
    assert "priming" not in result.minutes_by_phase
    assert 0.02 < twin.fit.scatter.burst_share < 0.1  # 7 a minute fall into 5.7% of the probes
    assert np.corrcoef(twin.network.reach.flatten(), tissue.true_reach().flatten())[0, 1] > 0.9


def test_a_wired_tissue_is_fitted_as_it_is_found_in_any_precision():
    task = pairs()
    twin, result = run(task, culture(task, grown=0.5), cycles=1)
    assert "priming" not in result.minutes_by_phase
    assert np.linalg.norm(result.estimate - result.weights) < 0.6 * np.linalg.norm(result.weights)
    before = twin.fit.weights()
    twin.double().fit.refit(1)
    assert twin.fit.weights().dtype == torch.float64
    assert (twin.fit.weights() - before).norm() < 0.2 * before.norm()


@pytest.mark.parametrize("seed", [0, 1])
def test_calibration_finds_gains_deaf_cells_and_stray_light(seed):
    task = pairs()
    tissue = culture(task, seed, cells=0.0)
    twin, _ = run(task, tissue, cycles=0)
    true, found = torch.as_tensor(tissue.calibration.reach)[:N], twin.network.reach
    assert torch.equal(twin.network.deaf, true.diagonal() == 0)
    assert (found - true).diagonal().abs().median() < 0.08
    stray = true.clone().fill_diagonal_(0) > 0
    assert found[stray].mean() > 0.3 * true[stray].mean()


@pytest.mark.parametrize("density", [0.5, 1.5])
def test_the_weights_are_found_whatever_the_density_and_the_initial_size(density):
    task = pairs()
    other = Physics(connection_probability=(0.2 * density, 0.5 * density), initial_weight=0.015 * density)
    tissue = culture(pairs(physics=other), cells=0.0)
    twin, result = run(task, tissue, cycles=90)
    assert not (twin.survey_is_due or twin.progress.lacks)
    assert np.linalg.norm(result.estimate - result.weights) < 0.5 * np.linalg.norm(result.weights)
    assert not result.success


class WeakOutput(Rig):
    def __init__(self, tissue, channel):
        super().__init__(tissue, gain=np.where(np.arange(N) == channel, 0.2, 1))


def test_an_output_that_cannot_be_driven_ends_the_run_after_calibration():
    task = pairs()
    _, result = run(task, WeakOutput(culture(task), 17))
    assert (result.success, result.cycles) == (False, 0)
    assert "output channel 17 cannot be driven" in result.reason
    assert "task.output_channels" in result.reason


def test_a_range_too_weak_for_any_synapse_to_grow_ends_the_run_too():
    task = pairs()
    _, result = run(task, culture(task), electrodes=Electrodes(N, (-0.02, 0.02)))
    assert result.cycles == 0
    assert "raise the stimulation range" in result.reason


@pytest.mark.parametrize("reading", [0.0, 0.3])
def test_an_output_that_is_always_dark_must_not_be_stuck(reading):
    task = Association([[1, 0], [0, 1]], [[1, 0, 0], [0, 1, 0]], copies=8, n_neurons=N)
    _, result = run(task, Rig(culture(task), stuck={18: reading}))
    assert (result.success, result.cycles) == (False, 0)
    assert "output channel 18" in result.reason


def test_a_calibration_that_the_rig_never_answered_is_sent_again(tmp_path):
    task = pairs()
    rig = Rig(culture(task))
    with mock.patch.object(rig, "probe", side_effect=OSError("no camera")), pytest.raises(TissueError):
        run(task, rig, cycles=1, folder=tmp_path)
    run(task, rig, cycles=1, folder=tmp_path, resume=True)
    assert rig.probes[0] >= 216  # the calibration, and the first block of the survey


def test_a_survey_that_the_budget_cut_short_goes_on_and_the_rule_is_then_explored(tmp_path):
    task = pairs()

    def until(**budget):
        twin = TwinEstimator(learn_rule=True)
        options = {"controller": RandomController(), "folder": tmp_path, "resume": True, "report": False}
        return twin, train(task, culture(task, pace=2.0), estimator=twin, **options, **budget)

    assert until(minutes=1.5)[0].survey_is_due
    twin, result = until(minutes=90)
    assert twin.progress.has_explored and not twin.survey_is_due
    rates, size = torch.tensor([0.2, 0.1]).double(), torch.full((2, 2), 0.04).double()
    fitted, true = (
        rule.change(size, rates, torch.ones(2).double())[0, 1] for rule in (twin.rule, task.physics.rule)
    )
    factor = twin.network.mask[torch.as_tensor(result.weights) > 0.03].median()
    assert float(factor * fitted) == pytest.approx(2 * float(true), rel=0.3)


def test_priming_keeps_under_a_limit_on_the_rate():
    task = pairs()
    tissue = culture(task, counting=False, opsin=0.0, cells=0.0, crosstalk=0.0)
    _, result = run(task, tissue, noise=Noise(), limits={"rate": 0.195}, cycles=12)
    assert result.quietings == 0


def test_a_target_matrix_is_judged_on_a_checked_estimate():
    task = Structure(0.04 * np.kron(np.eye(2), np.ones((4, 4))))
    twin, _ = run(task, RateTissue(task.naive_network(0), task.physics.rule), noise=Noise(), cycles=0)
    (criterion,) = twin.bench.criteria
    criterion.passes, criterion.tolerates = (lambda *_: True), (lambda *_: False)
    assert "too far off" in LearnedTest(twin, twin.bench.probe)().reason


def test_a_stuck_channel_is_named_and_left_out(caplog):
    task = pairs()
    with caplog.at_level(logging.WARNING):
        twin, result = run(task, Rig(culture(task), stuck={40: 0.3}), cycles=2)
    assert "channel 40 reads a constant 0.3" in caplog.text
    assert twin.fit.record(twin.fit.fading).recorded[-5:, 40].isnan().all()
    assert result.lost_channels == ["channel 40 reads a constant 0.3"]


def test_a_living_tissue_is_resumed_from_its_journal_without_a_new_survey(tmp_path):
    task = pairs()
    rig = Rig(culture(task, pace=2.0))
    before, first = run(task, rig, cycles=30, folder=tmp_path)
    assert not (before.survey_is_due or before.progress.lacks)
    probes = sum(rig.probes)
    _, second = run(task, rig, cycles=31, folder=tmp_path, resume=True)
    assert sum(rig.probes) - probes <= 10
    assert np.linalg.norm(second.estimate - first.estimate) < 0.1 * np.linalg.norm(first.estimate)
    assert len(load_run(tmp_path).trials()) > 31


def test_a_simulated_run_resumes_exactly_from_the_state_dict(tmp_path):
    task = pairs()
    run(task, culture(task, pace=2.0), cycles=30, folder=tmp_path / "whole")
    run(task, culture(task, pace=2.0), cycles=27, folder=tmp_path / "parts")
    run(task, culture(task, pace=2.0), cycles=30, folder=tmp_path / "parts", resume=True)
    assert_same_run(tmp_path / "whole", tmp_path / "parts")


def test_a_network_too_large_to_fit_is_refused_before_any_probe():
    task = Association([[1]], [[1]], n_neurons=500)
    rig = Rig(culture(task))
    with pytest.raises(InputError, match="up to 400 neurons"):
        run(task, rig)
    assert rig.probes == [0]


def test_the_estimate_is_carried_through_a_pause():
    task = pairs()
    tissue = culture(task, grown=0.5, spontaneous=0.05, cells=0.0)
    twin, _ = run(task, tissue, cycles=0)
    found, true = twin.network.weights.numpy().copy(), tissue.true_weights()
    for _ in range(40):
        tissue.stimulate(np.zeros(N))
    twin.rest(40 * 30.0)
    predicted, change = twin.network.weights.numpy() - found, tissue.true_weights() - true
    assert np.corrcoef(predicted.ravel(), change.ravel())[0, 1] > 0.5


def test_a_plan_expects_of_a_cycle_what_the_fit_will_make_of_it():
    task = pairs()
    twin, _ = run(task, culture(task, grown=2.0, cells=0.4), cycles=0)
    network, stimulus = twin.network, torch.full((1, N), 0.1).double()
    expected = roll_out(network, twin.rule, stimulus) - network.weights
    followed = twin.fit(twin.fit.rows(stimulus, network(stimulus), 30.0, False)).weights - network.weights
    assert (expected - followed).norm() < 0.2 * followed.norm()


@pytest.mark.parametrize(("step", "ends"), [(0.0, False), (0.003, True)])
def test_training_ends_once_the_tissue_fires_much_more_at_rest(step, ends, monkeypatch):
    task = pairs()

    class Waking(Rig):
        def stimulate(self, stimulation):
            tissue.calibration.thresholds[:] -= step
            return super().stimulate(stimulation)

    monkeypatch.setattr("stimtrain.tasks.marks.Marks.tolerated_rise", 0.008)  # to need fewer cycles
    tissue, controller = culture(task, grown=0.5), Lookahead(steps=2, review_steps=0)
    _, result = run(task, Waking(tissue), controller=controller, cycles=40)
    assert (result.success, result.cycles < 40) == (False, ends)
    assert ("the mean rate at rest has risen" in result.reason) == ends
