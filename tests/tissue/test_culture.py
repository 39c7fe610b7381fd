import numpy as np
import pytest
import torch
from harness import assert_same_run, command

from stimtrain import Association, InputError, Noise, RateTissue, Ring, Structure, digits, load_run, train
from stimtrain.control.random import RandomController
from stimtrain.model.network import Network
from stimtrain.randomness import stream
from stimtrain.tasks.and_gate import AndGate
from stimtrain.tissue.culture import Culture
from stimtrain.tissue.wiring import with_hidden

TASK = digits()
OFF = dict.fromkeys(("opsin", "deaf", "crosstalk", "cells", "hidden"), 0)
OFF |= {"counting": False, "restless": False, "pace": 1}
STIMULI = np.random.default_rng(100).uniform(-0.2, 0.2, (4, 100))


def culture(task=TASK, network=None, **options):
    network = network or task.naive_network(100)
    return Culture(network, task.physics.rule, task_cells=task.input_output_neurons(), seed=100, **options)


def test_with_no_trait_it_is_the_rate_tissue():
    plain = RateTissue(TASK.naive_network(100), TASK.physics.rule, seed=100, mismatch=0.1)
    tissue = culture(mismatch=0.1, **OFF)
    for stimulus in STIMULI:
        np.testing.assert_allclose(tissue.probe(STIMULI), plain.probe(STIMULI), atol=1e-12)
        np.testing.assert_allclose(tissue.stimulate(stimulus), plain.stimulate(stimulus), atol=1e-12)
    np.testing.assert_allclose(tissue.true_weights(), plain.true_weights(), atol=1e-12)


def test_deaf_cells_are_named_with_the_twin_as_the_way_on(caplog):
    task = digits(40)
    tissue = culture(task, **OFF | {"deaf": 0.2, "counting": True})
    result = train(task, tissue, cycles=0)
    deaf = np.flatnonzero(tissue.true_reach().diagonal() == 0).tolist()
    assert deaf and sorted(int(lost.split()[1]) for lost in result.lost_channels) == deaf
    assert "ignores its stimulation. For tissue with such cells, use estimator=twin" in caplog.text


@pytest.mark.parametrize(
    ("trait", "cause"),
    [({"opsin": 0.05}, "contradict the model"), ({"counting": True}, "counts are too noisy")],
)
def test_the_default_estimator_points_to_the_twin_right_after_the_survey(caplog, trait, cause):
    task = digits(40)
    train(task, culture(task, **OFF | trait), cycles=0)
    (warning,) = (message for message in caplog.messages if cause in message)
    assert "estimator=twin" in warning


def test_a_deaf_cell_that_ends_the_survey_is_not_blamed_on_the_recording_alone(caplog):
    task = Structure(0.04 * np.ones((8, 8)))
    result = train(task, culture(task, **OFF | {"deaf": 0.4, "counting": True}), cycles=0)
    assert "cannot do without it" in result.reason
    assert "or its cell ignores its stimulation" in caplog.text
    assert "estimator=twin" in caplog.text


def test_the_rates_are_where_each_cells_own_dynamics_settle():
    tissue = culture()
    true, weights, rates = tissue.calibration, tissue.state_dict()["weights"].numpy(), np.zeros((4, 125))
    for _ in range(400):
        current = true.gains * (rates @ weights.T + STIMULI @ true.reach.T - true.thresholds) / true.ceilings
        drive = np.logaddexp(0, 250 * current) / 250
        rates += 0.1 * (true.ceilings * drive / (1 + drive) - rates)
    np.testing.assert_allclose(tissue.true_responses(STIMULI), rates[:, :100], atol=1e-10)
    np.testing.assert_array_equal(tissue.true_weights(), TASK.naive_network(100).weights)


def test_the_traits_have_their_stated_strengths_and_spare_the_tasks_cells():
    task = Association(np.eye(2), np.eye(2), copies=299, n_neurons=1200)
    true = culture(task, hidden=0).calibration
    chosen, opsin = np.arange(1200) < 600, true.reach.diagonal()
    assert opsin[chosen].all() and (opsin[~chosen] == 0).mean() == pytest.approx(0.1, abs=0.03)
    for cells, share in ((chosen, 1 / 3), (~chosen & (opsin > 0), 1)):
        spreads = [np.log(part[cells]).std() for part in (opsin, true.gains, true.ceilings)]
        spreads.append(true.thresholds[cells].std())
        assert spreads == pytest.approx(share * np.array([0.3, 0.25, 0.25, 0.005]), rel=0.12)
    stray = true.reach - np.diag(opsin)
    assert not stray[chosen].any() and not stray[opsin == 0].any()
    assert (stray > 0).sum(0).max() == 2
    np.testing.assert_allclose(stray[stray > 0], 0.1 * opsin[stray.nonzero()[0]])


def test_without_good_task_cells_the_culture_does_not_depend_on_the_task():
    unprivileged = culture(good_task_cells=False).calibration.reach
    anyones = Culture(TASK.naive_network(100), TASK.physics.rule, seed=100).calibration.reach
    np.testing.assert_array_equal(unprivileged, anyones)
    assert not np.allclose(unprivileged, culture().calibration.reach)


def test_hidden_neurons_are_wired_like_the_others_and_matter():
    whole = with_hidden(TASK.naive_network(100), 200, stream(100, "hidden"))
    assert (whole.signs[100:] < 0).sum() == 40
    for rows, columns in ((slice(100, None), slice(None)), (slice(100), slice(100, None))):
        mask, signs = whole.mask[rows, columns], whole.signs[columns]
        assert (mask[:, signs > 0].mean(), mask[:, signs < 0].mean()) == pytest.approx((0.2, 0.5), abs=0.03)
        assert whole.weights[rows, columns][mask > 0].abs().mean() == pytest.approx(0.0075, rel=0.05)
    alone, among_others = (culture(**OFF | {"hidden": hidden}).probe(STIMULI) for hidden in (0, 25))
    assert 1e-5 < np.abs(alone - among_others).max() < 0.01


@pytest.mark.parametrize(
    "make",
    [
        lambda: culture(restless=False),
        lambda: culture(restless=False, counting=False, noise=Noise(counting=True)),
        lambda: RateTissue(TASK.naive_network(100), TASK.physics.rule, noise=Noise(counting=True)),
    ],
)
def test_recordings_are_poisson_counts(make):
    tissue, stimulus = make(), np.full(100, 0.05)
    exact = getattr(tissue, "true_responses", RateTissue(TASK.naive_network(100), TASK.physics.rule).probe)
    expected, counts = exact(stimulus[None])[0], 100 * tissue.probe(np.tile(stimulus, (400, 1)))
    assert tissue.counts_spikes and np.allclose(counts, counts.round())
    assert (counts.mean(), counts.var(0).mean()) == pytest.approx(2 * (100 * expected.mean(),), rel=0.03)
    errors = (tissue.stimulate(stimulus) - expected) / np.sqrt(expected / 6000)
    assert errors.std() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("window", [0.5, 2])
def test_probes_teach_in_proportion_to_their_time_and_the_pace(window):
    def change(act, **traits):
        tissue = culture(**OFF | traits, window=window)
        act(tissue)
        return tissue.true_weights() - TASK.naive_network(100).weights.numpy()

    stimulus = np.full(100, 0.2)
    cycle = change(lambda tissue: tissue.stimulate(stimulus))
    probes = np.tile(stimulus, (round(30 / window), 1))
    assert not change(lambda tissue: tissue.probe(probes)).any()
    np.testing.assert_allclose(change(lambda tissue: tissue.probe(probes), restless=True), cycle, rtol=0.01)
    np.testing.assert_allclose(change(lambda tissue: tissue.stimulate(stimulus), pace=0.7), 0.7 * cycle)


def test_a_long_survey_feels_its_own_plasticity():
    rates = culture(**OFF | {"restless": True}).probe(np.full((130, 100), 0.2)).mean(1)
    assert rates[0] < rates[70] < rates[129]


def test_the_peak_rate_is_kept_and_scoring_changes_nothing():
    tissue, twin = culture(), culture()
    peak = tissue.true_responses(STIMULI).max()
    tissue.true_responses(5 * STIMULI, after=STIMULI[0])
    np.testing.assert_array_equal(tissue.probe(STIMULI), twin.probe(STIMULI))
    tissue.stimulate(np.zeros(100))
    assert tissue.peak_rate == pytest.approx(peak)


@pytest.mark.parametrize(("feedback", "learned"), [(0.0, True), (1.5, False)])
def test_an_output_that_stays_lit_after_its_input_is_not_learned(feedback, learned):
    task, weights = Association(np.eye(2), np.eye(2), copies=1, n_neurons=9), torch.zeros(9, 9).double()
    weights[4, 0] = weights[5, 1] = weights[2, 4] = weights[3, 5] = 1.1  # a singular value above 1
    weights[4, 4], weights[4, 8], weights[8, 0], weights[8, 1] = feedback, -0.2, 1.0, 1.0
    network = Network(weights, weights != 0, task.signs())
    tissue = culture(task, network, **OFF)
    assert task.confirms(torch.as_tensor(tissue.true_responses(task.inputs.numpy())), 0.0)
    result = train(task, tissue, controller=RandomController(), cycles=0)
    assert (result.success, result.judged_on) == (learned, "true responses")
    assert (result.metrics["max_dark"] < 0.01) == learned
    assert result.metrics["peak_rate"] == tissue.peak_rate > 0


@pytest.mark.parametrize("task", [AndGate(), Ring(20)])
def test_any_task_runs_on_it(task):
    tissue = culture(task, mismatch=0.1)
    assert tissue.stimulate(np.full(task.n_neurons, 0.3)).shape == (task.n_neurons,)
    assert tissue.probe(np.zeros((0, task.n_neurons))).shape == (0, task.n_neurons)
    assert (tissue.true_weights() != task.naive_network(100).weights.numpy()).any()


@pytest.mark.parametrize(
    "bad",
    [
        {"opsin": -1},
        {"deaf": 2},
        {"cells": None},
        {"hidden": 2.5},
        {"restless": 1},
        {"pace": 0},
        {"window": 0},
        {"n_electrodes": 0},
    ],
)
def test_a_bad_trait_is_named(bad):
    with pytest.raises(InputError, match=f"tissue.{next(iter(bad))} must"):
        culture(**bad)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tissue", "probe_seconds"),
    [("tissue=culture tissue.deaf=0", 0.5), ("tissue=spiking tissue.plasticity=stdp", 0.6)],
)
def test_a_run_keeps_the_tissues_clock_and_resumes_exactly(tissue, probe_seconds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pairs.csv").write_text("in0,in1,out0,out1\n1,0,1,0\n0,1,0,1\n")
    run = f"{tissue} task=association task.file=pairs.csv task.copies=5 n_neurons=50 seed=100 mismatch=0.1"
    run += " controller=random estimator=regression report=false noise.synaptic=1e-5"
    assert command(*run.split(), "cycles=3", "hydra.run.dir=whole") == 0
    assert command(*run.split(), "cycles=1", "hydra.run.dir=parts") == 0
    assert command("resume=parts", "cycles=3") == 0
    assert_same_run("whole", "parts")
    stored = load_run("whole")
    probes = stored.result["first_probes"] + 3 * stored.result["probes_per_cycle"]
    assert probes >= 400  # flat channels are tested too
    assert stored.result["tissue_seconds"] == pytest.approx(3 * 30 + probes * probe_seconds)
    assert stored.settings["noise.counting"] is True


def test_a_runs_curves_show_the_true_responses():
    task = Association(np.eye(2), np.eye(2), copies=2, n_neurons=12)
    tissue = culture(task, counting=False)
    result = train(task, tissue, controller=RandomController(), cycles=1)
    outputs = tissue.true_responses(task.inputs.numpy())[:, task.outputs]
    np.testing.assert_allclose(result.responses[-1], outputs, rtol=1e-5)
    assert result.scalars["metrics/min_lit"][1][-1] == pytest.approx(outputs.diagonal().min())


def test_a_network_with_a_forward_of_its_own_is_refused():
    plain = TASK.naive_network(100)

    class Halved(type(plain)):
        def forward(self, stimulation):
            return super().forward(stimulation) / 2

    with pytest.raises(InputError, match=r"cannot obey Halved\.forward"):
        Culture(Halved(plain.weights, plain.mask, plain.signs), TASK.physics.rule)
