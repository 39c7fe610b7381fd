"""What holds for every estimator: it copes with a faulty rig, and behaves as a torch module does."""

import copy

import numpy as np
import pytest
import torch
from doubles import simulated
from fake_gpu import fake_gpu, is_on_gpu

import stimtrain
from stimtrain import Association, Electrodes, Noise, PaperEstimator, TrackingEstimator, TwinEstimator
from stimtrain.estimation.bench import Bench
from stimtrain.estimation.twin import twin
from stimtrain.estimation.weight_check import WeightTest
from stimtrain.tasks.sequential import Risk
from stimtrain.tissue.culture import Culture

N = 20
TASK = Association(np.eye(2), np.eye(2), copies=2, n_neurons=N)


@pytest.fixture(autouse=True)
def _short_survey(monkeypatch):
    monkeypatch.setattr(twin, "MOST_BLOCKS", 2)


class Session:
    """An estimator on a `tissue`, whose readings pass through `read` with the number of their trial."""

    def __init__(self, estimator, tissue, read=lambda trial, rates: rates, task=TASK, **bench):
        self.estimator, self.tissue, self.read, self.trials = estimator, tissue, read, 0
        bench = {"electrodes": Electrodes(N, (-0.2, 0.2)), "noise": Noise(), "device": "cpu"} | bench
        self.bench = Bench(task, task.physics.rule, probe=self.send, rng=np.random.default_rng(100), **bench)
        estimator.attach(self.bench)

    def send(self, stimulation):
        answer = self.tissue.probe if stimulation.ndim == 2 else self.tissue.stimulate
        self.trials += 1
        rates = self.read(self.trials, answer(stimulation.numpy(force=True)))
        return torch.tensor(rates, device=self.bench.device)

    def run(self, cycles):
        for _ in range(cycles):
            if not self.trials or self.estimator.survey_is_due:
                self.estimator.survey()
            stimulus = self.bench.uniform(self.bench.electrodes.width, high=0.2)
            self.estimator(stimulus, self.send(stimulus))
        return self

    def error(self):
        return np.linalg.norm(self.estimator.network.weights.numpy() - self.tissue.true_weights())


@pytest.mark.parametrize("make", [TrackingEstimator, PaperEstimator, TwinEstimator])
def test_one_wild_reading_is_left_out_wherever_it_falls(make):
    def session(wild=0.0, at=None):
        def read(trial, rates):
            if trial == at:
                np.atleast_2d(rates)[0, 12] = wild
            return rates

        return Session(make(), simulated(TASK, 100), read).run(4)

    clean = session()
    in_survey, in_cycle, in_probes = 1, clean.trials - 3, clean.trials - 2
    for wild, at in [(5.0, in_survey), (0.8, in_survey), (5.0, in_cycle), (0.8, in_probes)]:
        glitched = session(wild, at)
        assert glitched.error() < 1.5 * clean.error() + 1e-5, (wild, at)
        assert not glitched.estimator.calibration.systematic


def test_a_wild_reading_in_the_survey_does_not_bar_a_check_of_the_weights():
    def read(trial, rates):
        rates[0, 12] += 5.0 * (trial == 1)
        return rates

    estimator = Session(TrackingEstimator(), simulated(TASK, 100), read).estimator
    estimator.survey()
    assert WeightTest(estimator, estimator.bench.criteria, failures=0)(Risk())
    assert not estimator.calibration.systematic


@pytest.mark.parametrize("count", [None, 10], ids=["by cell", "array"])
def test_the_twin_does_not_take_a_lasting_rise_for_bursts(count, caplog):
    task = Association(np.eye(2), np.eye(2), copies=2, n_neurons=N, n_electrodes=count)
    tissue = Culture(
        task.naive_network(100), task.physics.rule, hidden=0, grown=0.5, n_electrodes=count, seed=100
    )
    rig = {"electrodes": Electrodes(N, (0, 0.2), count=count), "noise": Noise(counting=True)}
    session = Session(TwinEstimator(), tissue, task=task, **rig).run(14)
    assert "surveyed afresh" not in caplog.text

    tissue.calibration.thresholds[:] -= 0.07
    blank = np.zeros((1, count or N))
    believed, true = session.run(16).estimator.network(blank), tissue.true_responses(blank)
    assert caplog.text.count("surveyed afresh") == 1
    assert true.mean() > 0.05
    assert float(believed.mean()) == pytest.approx(true.mean(), rel=0.2)


def test_a_network_that_was_fitted_to_recordings_is_refused_as_a_tissue(monkeypatch):
    monkeypatch.setattr("stimtrain.estimation.recordings.response_model.STEPS", 2)
    monkeypatch.setattr("stimtrain.estimation.recordings.fit.LEVELS", 1)
    sent = 0.2 * np.random.default_rng(100).random((40, N))
    network = stimtrain.fit_recordings(sent, 100 * simulated(TASK).probe(sent), seconds=0.5).model.network
    with pytest.raises(stimtrain.InputError, match="each neuron's type"):
        stimtrain.RateTissue(network, TASK.physics.rule)


@pytest.mark.parametrize(
    "make", [lambda: TrackingEstimator(True), PaperEstimator, lambda: TwinEstimator(True)]
)
def test_a_state_dict_alone_carries_an_estimator(make):
    straight = Session(make(), simulated(TASK, 100, mismatch=0.2)).run(3)
    loaded = Session(make(), copy.deepcopy(straight.tissue))
    loaded.estimator.load_state_dict(straight.estimator.state_dict())
    loaded.trials, loaded.bench.rng.bit_generator.state = 1, straight.bench.rng.bit_generator.state
    assert torch.equal(loaded.run(2).estimator.network.weights, straight.run(2).estimator.network.weights)


@pytest.mark.parametrize(
    "make", [lambda: TrackingEstimator(True), PaperEstimator, lambda: TwinEstimator(True)]
)
def test_no_tensor_is_left_on_another_device(make):
    tissue = simulated(TASK, 100)
    with fake_gpu() as strays:
        electrodes = Electrodes(N, (-0.2, 0.2)).to("cuda")
        session = Session(make(), tissue, electrodes=electrodes, device="cuda").run(1)
        estimator = session.estimator
        estimator.restore(estimator.snapshot())
        estimator.rest(60.0)
        session.run(1)
        estimator.snapshot(), estimator.diagnostics(), estimator.obstacle(), estimator.priming_stimulus()
        if (criterion := estimator.bench.criteria[0]).rests_on_estimate(estimator.belief()):
            WeightTest(estimator, [criterion], failures=0)(Risk())
        assert all(map(is_on_gpu, [*estimator.buffers(), *estimator.belief().draw(2)]))
    assert not strays
