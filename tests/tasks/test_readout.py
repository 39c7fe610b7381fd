import numpy as np
import pytest
import torch

from stimtrain import Classification, Noise, RandomController, RateTissue, train
from stimtrain.tasks.readout import cross_validated, undriven_channels


def accuracy(counts, rows, labels):
    return np.mean(cross_validated(counts, torch.as_tensor(rows), torch.as_tensor(labels)) == labels)


def sites():
    return Classification(np.eye(2), ["a", "b"], encoding="direct", test_share=0, n_neurons=30)


def test_it_comes_near_the_best_rule_for_poisson_counts_despite_gaps():
    rng, labels = np.random.default_rng(0), np.arange(400) % 2
    means = np.array([[6, 4, 5, 5], [4, 6, 5, 5]])
    counts = rng.poisson(means[labels]).astype(float)
    best = np.mean((counts @ np.log(means).T + rng.normal(0, 1e-6, (400, 2))).argmax(1) == labels)
    counts[::3, 2] = counts[:, 3] = np.nan
    assert accuracy(counts, np.arange(400), labels) == pytest.approx(best, abs=0.04)


def test_repeats_of_a_row_do_not_give_its_label_away():
    rng = np.random.default_rng(0)
    rows = rng.permutation(200) % 40
    counts = rng.poisson(rng.uniform(5, 50, (40, 60))[rows]).astype(float)
    assert accuracy(counts, rows, rows % 2) < 0.7
    assert accuracy(counts, np.arange(200), rows % 2) > 0.95  # as it would be if they did


def test_stray_stimulation_makes_a_channel_driven():
    task = sites()
    network = task.naive_network()
    network.reach = torch.eye(30).double()
    network.reach[20, :2], network.reach[21, :2], network.reach[0, 0] = 0.15, 0.05, 0
    assert np.flatnonzero(~undriven_channels(task, network)).tolist() == [*task.input_channels, 20]


@pytest.mark.parametrize("counting", [False, True])
@pytest.mark.parametrize(
    ("weight", "low", "high"), [(0, 0.35, 0.65), (0.002, 0.35, 0.75), (0.08, 0.98, 1.01)]
)
def test_a_run_reads_what_synapses_carry_and_keeps_it_on_resuming(weight, low, high, counting, tmp_path):
    def run(**options):
        task = sites()
        network = task.naive_network()
        network.weights.zero_()
        network.mask[20:23, :6], network.weights[20:23, :6] = 1, weight
        tissue = RateTissue(network, task.physics.rule, noise=Noise(counting=counting))
        return train(task, tissue, controller=RandomController(), folder=tmp_path, report=False, **options)

    first = run(cycles=1)
    assert low < first.metrics["readout_accuracy"] < high and first.metrics["accuracy_before"] < 0.65
    assert first.metric_sources["readout_accuracy"] == "recorded"
    assert run(cycles=2, resume=True).metrics["readout_accuracy"] == first.metrics["readout_accuracy"]
