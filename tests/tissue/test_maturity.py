import numpy as np
import pytest
import torch
from harness import MATURE, assert_same_run, command

from stimtrain import InputError, Noise, digits
from stimtrain.model.bursts import in_burst
from stimtrain.model.rules import HebbianRule
from stimtrain.tissue.culture import Culture

TASK = digits()
YOUNG_OFF = dict.fromkeys(("opsin", "deaf", "crosstalk", "cells", "hidden"), 0)
YOUNG_OFF |= {"counting": False, "restless": False}
REST = np.zeros((1, 100))
ARRAY = {"n_electrodes": 32, "task_electrodes": range(12), "task_cells": range(15, 24)}


def culture(task=TASK, seed=100, **traits):
    options = YOUNG_OFF | {"task_cells": task.input_output_neurons()} | traits
    return Culture(task.naive_network(seed), task.physics.rule, seed=seed, **options)


def mature(seed=100, **options):
    options = MATURE | {"task_cells": TASK.input_output_neurons()} | options
    return Culture(TASK.naive_network(seed), TASK.physics.rule, seed=seed, **options)


@pytest.mark.parametrize("density", [0.6, 1, 1.5])
def test_grown_synapses_are_log_normal_and_their_sum_does_not_depend_on_the_density(density):
    naive, weights = TASK.naive_network(100), culture(grown=0.4, density=density).true_weights()
    for senders in (slice(80), slice(80, None)):
        assert (weights[:, senders] != 0).sum() == pytest.approx(
            density * naive.mask[:, senders].sum().item(), rel=0.07
        )
    assert weights[:, :80].sum(1).mean() == pytest.approx(0.4, rel=0.07)
    assert np.log(np.abs(weights[weights != 0])).std() == pytest.approx(0.8, rel=0.07)
    assert (weights * naive.signs.numpy() >= 0).all() and np.abs(weights).max() <= 0.25
    assert not weights[15:30, :15].any() and not weights.diagonal().any()


def test_shuffling_only_renumbers_the_cells_that_are_not_the_tasks():
    plain, mixed = culture(), culture(shuffled=True)
    inhibitory = np.flatnonzero(mixed.true_weights().sum(0) < 0)
    assert len(inhibitory) == 20 and 30 <= inhibitory.min() < 50
    one, other = (tissue.true_responses(TASK.inputs.numpy()) for tissue in (plain, mixed))
    np.testing.assert_allclose(other[:, :30], one[:, :30], atol=1e-10)
    np.testing.assert_allclose(np.sort(other), np.sort(one), atol=1e-10)


@pytest.mark.parametrize("seed", range(100, 105))
def test_a_mature_culture_fires_about_once_a_second_and_stays_calm_through_an_hours_rest(seed):
    tissue = mature(seed)
    assert 0.6 < 200 * np.median(tissue.true_responses(REST)) < 2
    assert tissue.true_responses(REST).mean() > 1.5 * mature(seed, spontaneous=0).true_responses(REST).mean()
    for _ in range(120):
        tissue.stimulate(REST[0])
    assert tissue.peak_rate < 0.15


def test_bursts_come_at_their_rate_show_on_all_cells_and_are_no_part_of_the_true_responses():
    task = digits(40)
    tissue, rest = culture(task, bursts=7), np.zeros((3000, 40))
    readings, calm = tissue.probe(rest), tissue.true_responses(rest[:1])
    spikes = 100 * (readings - calm)
    hit = spikes.max(1) > 1e-6
    assert hit.mean() == pytest.approx(1 - np.exp(-7 / 120), rel=0.2)
    assert (spikes[hit] > 0).all() and spikes.mean() * 120 == pytest.approx(7 * 7, rel=0.25)
    found = in_burst(torch.tensor(readings), torch.tensor(calm).expand(3000, -1), torch.zeros(3000, 40))
    assert (found.numpy() == hit).mean() > 0.99
    in_cycles = np.mean([6000 * (tissue.stimulate(rest[0]) - calm) for _ in range(60)])
    assert in_cycles == pytest.approx(3.5 * 7, rel=0.3) and tissue.peak_rate < 0.01


def test_thresholds_drift_as_an_ornstein_uhlenbeck_process_whichever_trials_fill_the_time():
    task, shifts = digits(300), []
    for window, probes in ((30, 60), (900, 2)):
        tissue = culture(task, drift=0.004, window=window, density=0)
        for _ in range(probes):
            tissue.probe(np.zeros((1, 300)))
        currents = task.physics.activation.inverse(torch.tensor(tissue.true_responses(np.zeros((1, 300)))))
        shifts.append(float(currents.std()))
    assert shifts == pytest.approx(2 * [0.004 * np.sqrt(1 - np.exp(-1))], rel=0.12)


def test_each_target_bleaches_by_its_own_dose():
    tissue, sent = culture(bleaching=0.1, density=0), np.append([0.2, -0.1], np.zeros(98))
    for _ in range(120):
        tissue.stimulate(sent)
    np.testing.assert_allclose(tissue.true_reach().diagonal()[:3], np.exp([-0.1, -0.05, 0]))
    drive = 0.2 * np.exp(-0.1)
    assert tissue.true_responses(sent[None])[0, 0] == pytest.approx(drive / (1 + drive))


def test_a_channels_gain_changes_its_reading_and_not_its_cell():
    plain, misread, sent = culture(), culture(readout=0.2), np.full(100, 0.1)
    gains = misread.stimulate(sent) / plain.stimulate(sent)
    assert [np.log(gains[30:]).std(), np.log(gains[:30]).std()] == pytest.approx([0.2, 0.2 / 3], rel=0.25)
    np.testing.assert_array_equal(misread.true_weights(), plain.true_weights())
    np.testing.assert_allclose(misread.true_responses(sent[None]), gains * plain.true_responses(sent[None]))
    np.testing.assert_allclose(misread.true_reach(), np.diag(gains))


@pytest.mark.parametrize("seed", range(100, 105))
def test_an_array_is_sparse_with_inputs_that_are_heard_and_outputs_that_can_be_driven(seed):
    tissue = culture(seed=seed, hidden=25, density=0, **ARRAY)
    reach = tissue.true_reach()
    assert reach.shape == (100, 32) and reach.min() == 0 and 2.5 < (reach > 0).sum(0).mean() < 5
    assert ((reach[:80, :12] >= 0.8).sum(0) >= 2).all() and not reach[15:24, :12].any()
    assert (reach[15:24, 12:].max(1) >= 0.8).all()
    expected = TASK.physics.activation(torch.tensor(0.2 * reach.T))
    np.testing.assert_allclose(tissue.probe(0.2 * np.eye(32)), expected, atol=1e-10)
    with pytest.raises(ValueError, match="size 32"):
        tissue.probe(REST)


def test_a_channel_is_blind_only_while_its_electrode_is_driven():
    sent, gaps = 0.2 * np.eye(32)[:12], Noise(missing=True)
    tissue = mature(noise=gaps, **ARRAY)
    blind = np.isnan(tissue.probe(sent))
    assert (blind.sum(1) == 1).all() and (tissue.true_reach().T[:12][blind] > 0).all()
    np.testing.assert_array_equal(np.isnan(tissue.stimulate(sent.sum(0))), blind.any(0))
    assert np.isfinite(tissue.probe(np.full((1, 32), 0.1))[:, 15:24]).all()
    whole = (tissue.probe(0 * sent), tissue.true_responses(sent), mature(**ARRAY).probe(sent))
    assert all(np.isfinite(readings).all() for readings in whole)
    inputs = TASK.inputs.numpy()
    np.testing.assert_array_equal(np.isnan(culture(noise=gaps, blanking=True).probe(inputs)), inputs > 0)


def test_it_rewinds_exactly_and_scoring_changes_nothing():
    options = ARRAY | {"noise": Noise(0.001, 0.001, 1e-4, missing=True), "mismatch": 0.1, "bursts": 60}
    tissue, other = mature(**options), mature(**options)
    sent = np.random.default_rng(100).uniform(-0.2, 0.2, (5, 32)).clip(0)

    def go_on(tissue):
        return tissue.probe(sent), tissue.stimulate(sent[0]), tissue.true_weights(), tissue.true_reach()

    go_on(tissue)
    state = tissue.state_dict()
    expected = go_on(tissue)
    for rewound in (tissue, other):
        rewound.load_state_dict(state)
        rewound.true_responses(sent, sent[0])
        np.testing.assert_equal(go_on(rewound), expected)


def test_bad_traits_are_named_together():
    with pytest.raises(InputError) as error:
        culture(grown=-1, bursts=True, shuffled=1, drift=float("nan"))
    named = [line.split()[0] for line in str(error.value).splitlines()]
    assert named == ["tissue.grown", "tissue.shuffled", "tissue.bursts", "tissue.drift"]
    with pytest.raises(InputError, match=r"add noise\.missing=true"):
        culture(blanking=True)


@pytest.mark.slow
def test_a_run_on_a_mature_culture_resumes_exactly(tmp_path):
    run = ["tissue=mature", "n_neurons=60", "controller=drive", "estimator=regression", "report=false"]
    assert command(*run, "task=grow", "cycles=2", f"hydra.run.dir={tmp_path / 'whole'}") == 0
    assert command(*run, "task=grow", "cycles=1", f"hydra.run.dir={tmp_path / 'parts'}") == 0
    assert command(f"resume={tmp_path / 'parts'}", "cycles=2") == 0
    assert_same_run(tmp_path / "whole", tmp_path / "parts")


def test_a_rules_state_advances_once_a_cycle_and_is_rewound():
    class Counting(HebbianRule):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.tensor(0))

        def forward(self, weights, post, pre, signs):
            self.calls += 1
            return super().forward(weights, post, pre, signs) / self.calls

    tissue, sent = Culture(digits(40).naive_network(100), Counting(), **MATURE), np.full((3, 40), 0.2)
    tissue.probe(sent), tissue.stimulate(sent[0])
    state = tissue.state_dict()
    expected = tissue.stimulate(sent[0]), tissue.true_weights()
    tissue.load_state_dict(state)
    np.testing.assert_equal((tissue.stimulate(sent[0]), tissue.true_weights()), expected)
    assert state["rule"]["calls"] == 1
