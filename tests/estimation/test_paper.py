import numpy as np
import pytest
import torch

from stimtrain.errors import InputError
from stimtrain.estimation.base import Bench
from stimtrain.estimation.paper import DETECTABLE_RATE, PaperEstimator, cycle_probes, least_change
from stimtrain.tasks.and_gate import AndGate
from stimtrain.tasks.digits import digits
from stimtrain.tasks.ring import Ring
from stimtrain.tissue.base import Noise
from stimtrain.tissue.electrodes import Electrodes, groups
from stimtrain.tissue.rate import RateTissue


def bench_for(task, tissue=None, **limits):
    def probe(stimulation):
        return torch.as_tensor(tissue.probe(stimulation.numpy()))

    electrodes = Electrodes(task.n_neurons, task.physics.stimulation_range, **limits)
    return Bench(task, task.physics.rule, electrodes, Noise(), probe, np.random.default_rng(0))


def surveyed(task):
    network = task.naive_network(0)
    tissue, estimator = RateTissue(network, task.physics.rule), PaperEstimator()
    estimator.attach(bench_for(task, tissue))
    estimator.survey()
    return network, tissue, estimator


@pytest.mark.parametrize("task", [digits(60), Ring(30), AndGate()], ids=lambda task: task.name)
def test_the_survey_finds_weights_mask_and_types(task):
    network, _, estimator = surveyed(task)
    torch.testing.assert_close(estimator.network.weights, network.weights, rtol=0, atol=1e-9)
    assert torch.equal(estimator.network.mask, network.mask)
    assert torch.equal(estimator.network.signs, network.signs)


@pytest.mark.parametrize("seed", range(5))
def test_the_update_is_the_paper_s_pseudo_inverse_formula(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((12, 12)) < np.linspace(0, 1, 12)[:, None]  # from no synapses to more than probes
    old, new = rng.normal(size=(2, 12, 12)) * mask
    rates, usable = rng.random((5, 12)), rng.random((5, 12)) < 0.8
    currents = np.where(usable, rates @ new.T, 99.0)
    found = old + least_change(*map(torch.tensor, (old, 1.0 * mask, rates, currents, usable))).numpy()
    expected = np.zeros((12, 12))
    for i in range(12):
        seen = rates[usable[:, i]][:, mask[i]]
        inverse = np.linalg.pinv(seen)
        projector = np.eye(mask[i].sum()) - inverse @ seen
        expected[i, mask[i]] = projector @ old[i, mask[i]] + inverse @ currents[usable[:, i], i]
    assert found == pytest.approx(expected, abs=1e-5)


def test_updates_close_in_on_changed_weights_and_plausible_weights_are_about_as_far():
    task = digits(100)
    _, tissue, estimator = surveyed(task)
    stimulation = np.random.default_rng(0).choice([-0.2, 0.2], 100)
    rates, truth = tissue.stimulate(stimulation), torch.as_tensor(tissue.true_weights())
    errors = [float((estimator.network.weights - truth).norm())]
    for _ in range(10):
        estimator.update(torch.tensor(stimulation), torch.tensor(rates))
        errors.append(float((estimator.network.weights - truth).norm()))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.2 * errors[0]
    distance = float((estimator.plausible_weights(1)[0] - estimator.network.weights).norm())
    assert errors[-1] / 2 < distance < 2 * errors[-1]


def test_digits_are_probed_all_or_nothing_and_with_their_inputs():
    task = digits()
    probes = cycle_probes(bench_for(task), task.naive_network(), 10)
    assert probes[:10].unique().tolist() == [0, 0.2]
    assert float(probes[:10].mean()) == pytest.approx(0.1, abs=0.01)
    assert torch.equal(probes[10:], task.inputs)


def test_the_ring_s_excitatory_neurons_get_the_upper_half_of_the_range():
    task = Ring()
    probes = cycle_probes(bench_for(task), task.naive_network(), 10)
    assert 0 <= probes[:, 80:].min() < probes[:, 80:].max() <= 0.2 <= probes[:, :80].min()


def test_probes_that_would_leave_a_neuron_silent_are_repaired():
    task = Ring(20)
    network = task.naive_network()
    network.weights[19, :16], network.weights[19, 16:19] = 0, -0.25
    unaware, aware = (cycle_probes(bench_for(task), belief, 40) for belief in (task.naive_network(), network))
    assert (network(unaware) < DETECTABLE_RATE).any(1).sum() >= 10
    assert (network(aware) >= DETECTABLE_RATE / 2).all()


def test_probes_keep_to_shared_electrodes_and_levels():
    task = Ring(20)
    bench = bench_for(task, reach=groups(20), positive_only=True, levels=2)
    probes = cycle_probes(bench, task.naive_network(), 10)
    assert probes.unique().tolist() == [0, 0.4]
    assert torch.equal(probes[:, ::2], probes[:, 1::2])


@pytest.mark.parametrize(("key", "value"), [("probes", 0), ("threshold", -1.0)])
def test_bad_settings_are_named(key, value):
    with pytest.raises(InputError, match=f"estimator.{key}"):
        PaperEstimator(**{key: value})
