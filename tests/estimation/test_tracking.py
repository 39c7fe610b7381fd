import re

import numpy as np
import pytest
import torch
from doubles import Drive, Rig, simulated

import stimtrain
from stimtrain.errors import InputError, TissueError
from stimtrain.estimation.base import Bench
from stimtrain.estimation.equations import Equations
from stimtrain.estimation.synapses import OFFSET_FREEDOM, Evidence
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.network import Network
from stimtrain.model.rules import HebbianRule
from stimtrain.rig.runaway import REPEATS
from stimtrain.tasks.digits import digits
from stimtrain.tissue.base import Noise
from stimtrain.tissue.electrodes import Electrodes, array, groups
from stimtrain.tissue.rate import RateTissue

N = 40
TASK = digits(N)


class Experiment:
    def __init__(self, network=None, *, assumed=None, expected=None, reach=None, learn_rule=False, **tissue):
        self.network = network or TASK.naive_network(3)
        self.tissue = RateTissue(self.network, TASK.physics.rule, **tissue)
        self.bench = Bench(
            TASK,
            assumed or TASK.physics.rule,
            Electrodes(N, (-0.2, 0.2), reach=reach),
            expected or tissue.get("noise", Noise()),
            lambda stimulation: torch.as_tensor(self.tissue.probe(stimulation.numpy())),
            np.random.default_rng(0),
        )
        self.estimator = TrackingEstimator(learn_rule)
        self.estimator.attach(self.bench)
        self.estimator.survey()

    def run(self, cycles):
        for _ in range(cycles):
            stimulus = np.where(self.bench.rng.random(N) < 0.8, 0.2, -0.2)
            self.estimator.update(torch.as_tensor(stimulus), torch.as_tensor(self.tissue.stimulate(stimulus)))
        return self

    def error(self):
        truth = self.tissue.true_weights()
        return np.linalg.norm(self.estimator.network.weights.numpy() - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("reach", [None, groups(N), array(N, side=5)], ids=["single", "groups", "array"])
def test_exact_probes_reveal_the_weights_the_mask_and_the_types(reach):
    experiment = Experiment(reach=reach)
    estimate = experiment.estimator.network
    assert experiment.error() < 1e-4
    assert torch.equal(estimate.mask > 0.5, experiment.network.mask > 0)
    assert torch.equal(estimate.signs, experiment.network.signs)


def test_a_known_rule_is_tracked_exactly():
    assert Experiment().run(30).error() < 1e-8


def test_a_rule_that_changes_after_being_exact_is_noticed():
    experiment = Experiment().run(30)
    network = experiment.network
    reached = Network(torch.as_tensor(experiment.tissue.true_weights()), network.mask, network.signs)
    experiment.tissue = RateTissue(reached, TASK.physics.rule, mismatch=0.3)
    assert experiment.run(60).error() < 0.01


def test_a_mismatched_rule_is_corrected_by_the_probes():
    assert Experiment(mismatch=0.3).run(60).error() < 0.01


@pytest.mark.parametrize(
    "noise", [Noise(recording=0.002), Noise(stimulation=0.002), Noise(0.001, 0.001, 1e-4)], ids=str
)
def test_under_noise_the_estimate_is_close_and_knows_its_error(noise):
    experiment = Experiment(noise=noise).run(80)
    assert experiment.error() < 0.05
    assert 0.4 < experiment.error() / experiment.estimator.diagnostics()["estimate/expected_error"] < 2.5
    assert experiment.estimator.network.weights.diagonal().abs().max() < 0.01


def test_noise_that_the_user_did_not_expect_is_measured_and_named(caplog):
    Experiment(noise=Noise(recording=0.002), expected=Noise())
    (record,) = caplog.records
    assert float(re.search(r"noise of (\S+)", record.message)[1]) == pytest.approx(0.002, rel=0.3)


def test_synapses_at_zero_are_found_once_they_grow_whatever_their_type():
    seen = TASK.naive_network(3)
    weights = seen.weights.clone()
    weights[:, [5, N - 1]] = 0
    experiment = Experiment(Network(weights, seen.mask, seen.signs))
    assert not experiment.estimator.network.mask[:, [5, N - 1]].any()
    assert experiment.run(80).error() < 0.01
    assert torch.equal(experiment.estimator.network.signs, seen.signs)


def test_the_rule_is_recovered_from_a_start_of_the_wrong_sign():
    assumed = HebbianRule(eta=(0.7, 1.2), theta=0.1)
    fitted = Experiment(assumed=assumed, learn_rule=True).run(60).estimator.diagnostics()
    pairs = [
        [fitted[f"rule/{term}/{kind}"] for kind in ("excitatory", "inhibitory")]
        for term in ("post_pre", "pre")
    ]
    assert pairs == [pytest.approx([1, -1.2], rel=0.03), pytest.approx([-0.08, 0.144], rel=0.03)]


def test_a_restored_estimator_goes_on_exactly():
    straight, resumed = (Experiment(mismatch=0.2, learn_rule=True).run(4) for _ in range(2))
    state = resumed.estimator.snapshot()
    resumed.estimator = TrackingEstimator(learn_rule=True)
    resumed.estimator.attach(resumed.bench)
    resumed.estimator.restore(state)
    assert torch.equal(straight.run(4).estimator.network.weights, resumed.run(4).estimator.network.weights)


def test_readings_combine_with_a_belief_into_the_exact_gaussian_posterior():
    torch.manual_seed(0)
    rates, currents = torch.rand(2, 4, 6, dtype=torch.float64)
    mean, variance = torch.rand(2, 6, 6, dtype=torch.float64)
    offset, spread = Evidence(
        Equations(rates, currents, torch.full((4, 6), 5.0).double()), mean, variance
    ).readings()
    noise = torch.linalg.inv((torch.eye(4).double() + OFFSET_FREEDOM) / 5)
    covariance = torch.linalg.inv(torch.diag(1 / variance[2]) + rates.T @ noise @ rates)
    posterior = covariance @ (mean[2] / variance[2] + rates.T @ noise @ currents[:, 2])
    trust = variance[2] / (variance[2] + spread[2])
    torch.testing.assert_close(mean[2] + trust * offset[2], posterior, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(trust * spread[2], covariance.diagonal(), rtol=1e-4, atol=1e-6)


def test_a_silent_tissue_and_too_few_probes_are_named():
    bench = Bench(
        TASK, HebbianRule(), Electrodes(N, (-1, 1)), Noise(), torch.zeros_like, np.random.default_rng(0)
    )
    with pytest.raises(InputError, match=r"(?s)estimator\.probes must.*estimator\.first_probes must"):
        TrackingEstimator(probes=0, first_probes=2.5)
    with pytest.raises(InputError, match="first_probes"):
        TrackingEstimator(first_probes=N).attach(bench)
    estimator = TrackingEstimator()
    estimator.attach(bench)
    with pytest.raises(TissueError, match="no neuron fired"):
        estimator.survey()


def test_bursts_are_left_out_of_the_survey_the_cycles_and_the_probes(caplog):
    task, rng = stimtrain.Association(np.eye(2), np.eye(2), copies=2, n_neurons=20), np.random.default_rng(0)
    rig = Rig(simulated(task))
    rig._read = lambda rates: np.where(rng.random((*rates.shape[:-1], 1)) < 0.1, 0.5, rates)
    result = stimtrain.train(task, rig, controller=Drive(), cycles=20)
    assert (result.rates == 0.5).any()
    np.testing.assert_allclose(result.estimate, rig.tissue.true_weights(), atol=1e-4)
    assert "contradict the model" not in caplog.text


def test_spike_counts_are_weighed_by_their_own_variance(caplog):
    task, noise = stimtrain.Structure(0.04 * np.eye(6)), stimtrain.Noise(counting=True)
    estimator = TrackingEstimator()
    result = stimtrain.train(
        task, simulated(task, noise=noise), estimator=estimator, controller=Drive(), cycles=0
    )
    assert result.first_probes == 30 * 6 + REPEATS  # of the blank probe
    assert float(estimator.calibration.scatter) < 0.02  # a count's own spread is 0.03 to 0.05
    assert "contradict the model" not in caplog.text
    assert "use estimator=twin" in caplog.text
