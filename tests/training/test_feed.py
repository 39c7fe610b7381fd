import numpy as np
import pytest
import torch
from doubles import Drive, Grow, Regression, Watched, simulated

from stimtrain import InputError, Noise, Structure, train
from stimtrain.estimation.base import Bench
from stimtrain.estimation.paper import PaperEstimator
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.tissue.electrodes import Electrodes


def test_the_estimator_gets_every_probe_once_whoever_sent_it():
    class Listening(Regression):
        seen = 0

        def _fit(self):
            self.seen += 2 * self.bench.task.n_neurons
            return super()._fit()

        def condition(self, stimulation, rates):
            self.foreign = getattr(self, "foreign", 0) + len(rates)

    class Curious(Drive):
        def observe(self, rates):
            self.bench.probe(torch.full((3, 6), 0.1, dtype=torch.float64))

    rig, estimator = Watched(simulated(Grow())), Listening()
    train(Grow(), rig, controller=Curious(), estimator=estimator, cycles=4)
    assert estimator.foreign >= 12
    assert estimator.seen + estimator.foreign == rig.seconds(cycle=0, probe=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": Noise(missing=True)}, "Regression cannot take readings with gaps"),
        ({"electrodes": Electrodes(6, (-0.2, 0.2), count=3)}, "Regression cannot find what electrodes reach"),
    ],
)
def test_an_estimator_that_cannot_serve_the_rig_is_refused_before_any_probe(options, cause):
    rig = Watched(simulated(Grow()))
    with pytest.raises(InputError, match=cause):
        train(Grow(), rig, controller=Drive(), estimator=Regression(), **options)
    assert not rig.calls


def test_a_tissue_with_other_electrodes_is_refused():
    rig = Watched(simulated(Grow()))
    rig.n_electrodes = 4
    with pytest.raises(InputError, match="n_electrodes=4"):
        train(Grow(), rig, controller=Drive(), estimator=Regression())


def surveyed(estimator):
    task = Structure(0.04 * np.kron(np.eye(2), np.ones((3, 3))))
    tissue = simulated(task)

    def probe(stimulation):
        return torch.as_tensor(tissue.probe(stimulation.numpy()))

    electrodes, rng = Electrodes(6, (-0.4, 0.4)), np.random.default_rng(0)
    estimator.attach(Bench(task, task.physics.rule, electrodes, Noise(), probe, rng))
    estimator.survey()
    return tissue


@pytest.mark.parametrize("kind", [TrackingEstimator, PaperEstimator, Regression])
def test_an_estimate_is_carried_through_a_pause(kind):
    estimator = kind()
    tissue = surveyed(estimator)
    before = tissue.true_weights()
    for _ in range(60):
        tissue.stimulate(np.zeros(6))
    estimator.rest(60 * 30)
    moved = np.abs(tissue.true_weights() - before).max()
    assert np.abs(estimator.network.weights.numpy() - tissue.true_weights()).max() < 0.02 * moved


@pytest.mark.parametrize("kind", [TrackingEstimator, PaperEstimator, lambda: TrackingEstimator(True)])
def test_an_estimator_goes_on_after_a_change_of_precision(kind):
    estimator = kind().double()
    tissue, stimulus = surveyed(estimator), torch.full((6,), 0.2, dtype=torch.float64)
    for dtype in (torch.float32, torch.float64):
        assert estimator.to(dtype).network.weights.dtype == dtype
        network = estimator(stimulus, torch.as_tensor(tissue.stimulate(stimulus.numpy())))
        np.testing.assert_allclose(network.weights, tissue.true_weights(), atol=1e-5)


def test_the_twin_goes_on_after_a_change_of_precision():
    twin, stimulus = TwinEstimator().double(), torch.full((6,), 0.2, dtype=torch.float64)
    tissue = surveyed(twin)
    for dtype in 4 * (torch.float32, torch.float64):
        assert twin.to(dtype).network.weights.dtype == dtype
        network = twin(stimulus, torch.as_tensor(tissue.stimulate(stimulus.numpy())))
    expected = tissue.probe(stimulus[None].numpy())[0]
    np.testing.assert_allclose(network(stimulus.to(network.weights)), expected, atol=0.01)
