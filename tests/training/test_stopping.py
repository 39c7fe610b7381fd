import json

import numpy as np
import pytest
import torch
from doubles import Drive, Grow, Regression, Rig, simulated

from stimtrain import Ring, Structure, train
from stimtrain.estimation.base import Bench
from stimtrain.estimation.probes import contrasting_probes
from stimtrain.estimation.verdict import Confirmation, Verdict
from stimtrain.model.network import Network
from stimtrain.tasks.and_gate import AndGate
from stimtrain.tasks.association import Association
from stimtrain.tissue.electrodes import Electrodes
from stimtrain.tissue.noise import Noise
from stimtrain.tissue.rate import RateTissue
from stimtrain.training.stopping.learned import PATIENCE, LearnedTest

N, INPUT, HIDDEN, LIT = 10, 0, 5, 1
TASK = Association([[1]], [[1, 0]], copies=1, n_neurons=N)


def pathway(strength):
    weights = torch.zeros(N, N, dtype=torch.float64)
    weights[HIDDEN, INPUT] = weights[LIT, HIDDEN] = strength
    return weights


LEARNED, NAIVE = pathway(0.7), pathway(0.1)


class Fixed:
    """An estimator whose beliefs never change."""

    def __init__(self, weights, plausible):
        self.plausible, self.network = plausible, Network(weights, weights != 0, torch.ones(len(weights)))

    def plausible_weights(self, count):
        return self.plausible

    def seen_task(self):
        return TASK if len(self.network.signs) == N else BLOCKS


def confirmation(estimate, plausible, truth, probed):
    def probe(stimulation):
        probed.append(len(stimulation))
        return Network(truth, truth != 0, torch.ones(N))(stimulation)

    rig, rng = Electrodes(N, (-0.2, 0.2)), np.random.default_rng(0)
    bench = Bench(TASK, TASK.physics.rule, rig, Noise(recording=0.002), probe, rng)
    return LearnedTest(bench, Fixed(estimate, plausible), probe)


def test_learned_needs_the_estimate_its_error_and_the_recordings_to_agree():
    assert confirmation(LEARNED, [LEARNED], LEARNED, [])().learned
    assert not confirmation(NAIVE, [LEARNED], LEARNED, [])().learned
    assert not confirmation(LEARNED, [LEARNED, NAIVE], LEARNED, [])().learned
    assert not confirmation(LEARNED, [LEARNED], NAIVE, [])().learned


def test_looks_that_fail_come_ever_more_rarely():
    probed = []
    deluded = confirmation(LEARNED, [], NAIVE, probed)
    sent = []
    for _ in range(90):
        assert not deluded().learned
        sent.append(sum(probed))
    assert 0 < sent[89] - sent[59] < sent[29] / 2


BLOCKS = Structure(0.04 * np.kron(np.eye(2), np.ones((4, 4))))
AND_WEIGHTS = torch.tensor([[0.0] * 4] * 3 + [[1, 1, -1, 0]], dtype=torch.float64)


def holding(task, weights, **faults):
    """A rig on a tissue that already has `weights`, and keeps them."""
    network = Network(weights, torch.ones_like(weights), task.signs(), task.physics.activation)
    return Rig(RateTissue(network, task.physics.rule.replace(gain=1e-12)), **faults)


def judged(task, rig, cycles=1, **options):
    return train(task, rig, controller=Drive(), cycles=cycles, **options)


@pytest.mark.slow
def test_a_rig_that_delivers_too_little_is_calibrated_and_truly_taught(tmp_path):
    rig = Rig(simulated(BLOCKS), gain=0.98)
    result = train(BLOCKS, rig, folder=tmp_path, report=False)
    assert result.success
    assert rig.truly_learned(BLOCKS)
    assert rig.probes[0] <= 4 * 8
    assert max(rig.probes[1:]) <= 20
    assert json.loads((tmp_path / "result.json").read_text())["test"] == "checked estimate"


@pytest.mark.parametrize(
    ("task", "weights", "test"),
    [
        (BLOCKS, BLOCKS.target, "checked estimate"),
        (Ring(), Ring().target, "checked estimate"),
        (Ring(goal="function"), 0.8 * Ring().target, "checked estimate"),
        (AndGate(), AND_WEIGHTS, "recorded responses"),
        (TASK, LEARNED, "recorded responses and checked estimate"),
    ],
)
def test_on_an_exact_rig_every_task_is_confirmed_by_a_few_fresh_probes(task, weights, test):
    result = judged(task, holding(task, weights))
    assert (result.success, result.test) == (True, test)
    assert result.first_probes <= 4 * task.n_neurons
    assert 0 < result.minutes_by_phase["confirmation"] <= 20 * 0.5 / 60


@pytest.mark.parametrize("estimator", [None, Regression])
def test_a_gain_that_makes_wrong_weights_look_right_is_no_success(estimator):
    rig = holding(BLOCKS, BLOCKS.target + 0.025 * torch.eye(8), gain=0.98)
    assert not rig.truly_learned(BLOCKS)
    assert not judged(BLOCKS, rig, estimator=estimator and estimator()).success


@pytest.mark.parametrize("resumed", [False, True])
def test_where_noise_hides_the_gain_the_verdict_is_no_and_says_why(resumed):
    surveyed = BLOCKS.target + 0.025 * torch.eye(8) if resumed else BLOCKS.naive_network().weights
    rig, rng = holding(BLOCKS, surveyed, gain=0.98, noise=0.002), np.random.default_rng(0)

    def probe(stimulation):
        return torch.as_tensor(rig.probe(stimulation.numpy()))

    electrodes, noise = Electrodes(8, (-0.4, 0.4)), Noise(recording=0.002)
    bench = Bench(BLOCKS, BLOCKS.physics.rule, electrodes, noise, probe, rng, resumed=resumed)
    test, probes = LearnedTest(bench, Fixed(BLOCKS.target, []), probe), contrasting_probes(bench, 240)
    test.surveyed(probes, probe(probes))
    verdicts = [test() for _ in range(PATIENCE + 1)]
    assert not any(verdict.learned for verdict in verdicts)
    assert "the rig's gain" in verdicts[-1].reason
    assert (verdicts[0].final, verdicts[-1].final) == (False, not resumed)


def test_an_estimate_that_fresh_probes_refute_is_no_success():
    class Stale(Regression):
        def survey(self):
            self._believe(BLOCKS.target)

        def update(self, stimulation, rates):
            pass

    result = judged(BLOCKS, holding(BLOCKS, BLOCKS.target.roll(1, 0)), estimator=Stale())
    assert not result.success
    assert "fresh recordings show the estimate too far off" in result.reason


def test_an_estimator_may_bring_its_own_test():
    class Never(Confirmation):
        test = "never"
        snapshot = restore = dict

        def __call__(self, last=False):
            return Verdict(False, self.test, "it cannot be done", final=True)

    class Sceptic(Regression):
        def confirmation(self, present):
            return Never()

    result = judged(Grow(), Rig(simulated(Grow())), estimator=Sceptic())
    assert (result.success, result.test, result.reason) == (False, "never", "it cannot be done")
