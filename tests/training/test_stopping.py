import itertools
import json

import numpy as np
import pytest
import torch
from doubles import Believing, Drive, Grow, Regression, Rig, simulated
from own_task import LISTENER, Relay

from stimtrain import Ring, Structure, train
from stimtrain.control.lookahead import Lookahead
from stimtrain.estimation.bench import Bench
from stimtrain.estimation.probes import contrasting
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.model.network import Network
from stimtrain.tasks.and_gate import AndGate
from stimtrain.tasks.association import Association
from stimtrain.tissue.base import Noise
from stimtrain.tissue.electrodes import Electrodes
from stimtrain.tissue.rate import RateTissue
from stimtrain.training.loop import run_loop
from stimtrain.training.observer import Observer
from stimtrain.training.run import Run
from stimtrain.training.setup import Setup
from stimtrain.training.stopping import PATIENCE, LearnedTest

N, INPUT, HIDDEN, LIT = 10, 0, 5, 1
TASK = Association([[1]], [[1, 0]], copies=1, n_neurons=N)


def pathway(strength):
    weights = torch.zeros(N, N, dtype=torch.float64)
    weights[HIDDEN, INPUT] = weights[LIT, HIDDEN] = strength
    return weights


LEARNED, NAIVE = pathway(0.7), pathway(0.1)


def fixed(bench, weights, plausible=()):
    estimator = Believing(weights, plausible=plausible, gains=False)
    estimator.attach(bench)
    return estimator


def confirmation(estimate, plausible, truth, probed):
    def probe(stimulation):
        probed.append(len(stimulation))
        return Network(truth, truth != 0, torch.ones(N))(stimulation)

    rig, rng = Electrodes(N, (-0.2, 0.2)), np.random.default_rng(0)
    bench = Bench(TASK, TASK.physics.rule, rig, Noise(recording=0.002), probe, rng)
    return LearnedTest(fixed(bench, estimate, plausible), probe)


def test_learned_needs_the_estimate_its_error_and_the_recordings_to_agree():
    assert confirmation(LEARNED, [LEARNED], LEARNED, [])().learned
    assert not confirmation(NAIVE, [LEARNED], LEARNED, [])().learned
    assert not confirmation(LEARNED, [LEARNED, NAIVE], LEARNED, [])().learned
    assert not confirmation(LEARNED, [LEARNED], NAIVE, [])().learned


def test_tests_that_fail_come_ever_more_rarely():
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
    assert rig.probes[0] <= 4 * 8 + 8  # the survey, and the blank probes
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
    assert (result.success, result.test, result.confidence) == (True, test, 0.995)
    assert result.first_probes <= 5 * task.n_neurons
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
    estimator, probes = fixed(bench, BLOCKS.target), contrasting(bench, 240)
    estimator.calibrate(probes, probe(probes))
    test = LearnedTest(estimator, probe)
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


def relaying(rate):
    task, weights = Relay(), torch.zeros(30, 30, dtype=torch.float64)
    currents = task.physics.activation.inverse(torch.tensor(rate, dtype=torch.float64))
    weights[LISTENER, 0] = currents / task.responses(weights)[0, 0]
    return weights


@pytest.mark.parametrize("noise", [0.0, 0.002])
@pytest.mark.parametrize(("rate", "learned"), [(0.03, True), (0.0335, False), (0.02, False)])
def test_a_users_task_is_a_success_on_a_rig_only_if_its_inputs_evoke_what_it_asks(rate, learned, noise):
    rig, estimator = holding(Relay(), relaying(rate), noise=noise), Believing(relaying(0.03))
    result = judged(Relay(), rig, cycles=0, estimator=estimator, noise=Noise(recording=noise))
    assert (result.success, result.test) == (learned, "recorded responses")
    assert result.metric_sources == {"relative_error": "estimated"}


def test_a_users_task_on_the_weights_is_no_success_unless_fresh_probes_bear_the_estimate_out():
    task, strong = Grow(), torch.full((6, 6), 0.022, dtype=torch.float64) * Grow().signs().relu()
    task.inputs = torch.full((1, 6), 0.1, dtype=torch.float64)  # on whose responses nothing depends
    for truth, learned in ((strong, True), (-strong.roll(1, 1) * (task.signs() < 0) * 5, False)):
        result = judged(task, holding(task, truth), cycles=0, estimator=Believing(strong, gains=False))
        assert (result.success, result.test) == (learned, "checked estimate")


def test_a_kept_task_must_pass_too_and_is_reported():
    kept = Association([[1]], [[1, 0]], input_channels=[3], output_channels=[4, 2], n_neurons=N, lasts=1)
    both = LEARNED.clone()
    both[6, 3] = both[4, 6] = 0.7
    for weights, learned in ((both, True), (LEARNED, False)):
        parts = (
            Drive(),
            TrackingEstimator(),
            TASK.physics.rule.replace(gain=1e-12),
            Electrodes(N, (-0.2, 0.2)),
        )
        setup = Setup(TASK, holding(TASK, weights), *parts, Noise(), cycles=0, kept=[kept])
        assert [(each.is_kept, each.lasts) for each in setup.criteria] == [(False, 1), (True, 1)]
        result = run_loop(Run(setup), Observer())
        assert result.success == (result.metrics["kept_min_lit"] > 0.04) == learned


WIDE = Association([[1]], [[1, 0]], copies=1, n_neurons=20)
WIDE_LEARNED = torch.block_diag(LEARNED, torch.zeros(10, 10))


def ask(read, noise, seed=0, weights=WIDE_LEARNED, stuck=(), pace=1e-6):
    """Ask once. `read` turns the rates [probes, 20] of a tissue that is as estimated into readings."""
    estimator, rng, sent = Believing(weights, pace), np.random.default_rng(seed), []

    def probe(stimulation):
        sent.append(len(stimulation))
        return torch.as_tensor(read(estimator.network(stimulation).numpy(), rng))

    estimator.attach(Bench(WIDE, WIDE.physics.rule, Electrodes(20, (-0.2, 0.2)), noise, probe, rng))
    test = LearnedTest(estimator, probe, lambda outputs: [c for c in outputs if c in stuck])
    return test(), test, sum(sent)


def counted(rates, rng):
    return rng.poisson(100 * rates) / 100


@pytest.mark.parametrize(
    ("noise", "read"),
    [
        (Noise(counting=True), counted),
        (Noise(recording=0.00125), lambda rates, rng: np.floor(400 * rates + rng.random(rates.shape)) / 400),
        (Noise(recording=0.0002), lambda rates, rng: rates + rng.normal(0, 0.004, rates.shape)),
    ],
    ids=["poisson", "regular spikes", "more noise than stated"],
)
def test_a_dark_output_on_its_mark_is_not_confirmed_and_one_below_it_is(noise, read):
    def on_mark(rates, rng):
        rates[:, 2] = 0.01
        return read(rates, rng)

    assert not any(ask(on_mark, noise, seed)[0].learned for seed in range(15))
    verdict, _, probes = ask(read, noise)
    assert verdict.learned and probes <= 48


def test_a_clear_failure_ends_a_test_early_and_a_thin_margin_starts_none():
    verdict, _, probes = ask(lambda rates, rng: counted(rates / 9, rng), Noise(counting=True))
    assert (verdict.learned, probes) == (False, 8)
    thin = torch.block_diag(pathway(0.53), torch.zeros(10, 10))
    verdict, _, probes = ask(counted, Noise(counting=True), weights=thin)
    assert WIDE.is_learned(thin)
    assert (verdict.learned, probes) == (False, 0)


def test_no_test_begins_in_mid_plan_if_its_own_probes_are_forecast_to_undo_the_task():
    verdict, _, probes = ask(counted, Noise(counting=True), pace=1.0)  # these weights are beyond the bound
    assert (verdict.learned, probes) == (False, 0)


def test_bursts_and_gaps_are_left_out_and_counted():
    batches = itertools.count()

    def disturbed(rates, rng):
        rates = counted(rates, rng)
        if next(batches) == 0:
            rates[0], rates[1:4, LIT] = 0.4, np.nan
        return rates

    verdict, test, _ = ask(disturbed, Noise(counting=True, missing=True))
    assert verdict.learned
    assert test.left_out == {"bursts": 1, "gaps": 3}


def test_an_output_that_is_stuck_or_never_recorded_cannot_pass():
    verdict = ask(counted, Noise(counting=True), stuck=[2])[0]
    assert (verdict.learned, verdict.final) == (False, True)
    assert "channel 2 no longer follows" in verdict.reason
    blind = np.where(np.arange(20) == 2, np.nan, 1)
    assert "only gaps" in ask(lambda rates, rng: blind * rates, Noise(missing=True))[0].reason


def test_a_response_that_depends_on_the_input_before_it_is_not_learned():
    task, weights = Association(np.eye(2), np.eye(2), copies=1, n_neurons=9), torch.zeros(9, 9).double()
    weights[2, 0] = weights[3, 1] = 0.5
    assert judged(task, holding(task, weights), estimator=Believing(weights)).success
    weights[4, 0], weights[4, 4], weights[4, 8], weights[2, 4] = 1, 2, -20, 0.1  # cell 4 latches
    estimator = Believing(weights.abs())
    estimator.network.weights, estimator.network.signs = weights, task.signs()
    assert "depend on the input before it" in judged(task, holding(task, weights), estimator=estimator).reason


def test_only_recordings_set_learned_at():
    result = train(
        TASK, holding(TASK, LEARNED).tissue, controller=Drive(), estimator=Believing(NAIVE), cycles=1
    )
    assert (result.success, result.learned_at, result.confidence) == (True, None, None)


@pytest.mark.parametrize("side", ["gain", "scale"])
@pytest.mark.parametrize("drift", [-0.025, 0.025])
def test_a_gain_that_drifts_under_noise_cannot_make_wrong_weights_look_right(side, drift):
    rig = Rig(simulated(BLOCKS), noise=0.002)
    trained = holding(BLOCKS, BLOCKS.target - 1.3 * drift * torch.eye(8)).tissue

    class Drifting(TrackingEstimator):
        def update(self, stimulation, rates):  # what the filter comes to, as the gain drifts
            rig.__init__(trained, noise=0.002, **{side: 1 + drift})
            self.network.weights = BLOCKS.target.clone()

    result = judged(BLOCKS, rig, estimator=Drifting(), noise=Noise(recording=0.002))
    assert not (result.success or rig.truly_learned(BLOCKS))
    assert "fresh recordings" in result.reason


@pytest.mark.slow
def test_behind_a_light_that_fades_a_structure_is_truly_taught():
    noise = Noise(recording=0.002)
    rig = Rig(simulated(BLOCKS, noise=noise))
    rig._sent = lambda stimulation: stimulation * (1 - 0.02 * min(1, rig.cycles / 60))
    estimator, controller = TrackingEstimator(), Lookahead(steps=200)
    assert train(BLOCKS, rig, controller=controller, estimator=estimator, noise=noise, cycles=250).success
    assert rig.truly_learned(BLOCKS)
    assert float(estimator.calibration.drift) == pytest.approx(-0.02, abs=0.007)


@pytest.mark.parametrize(("last", "learned"), [(0.008, True), (0.012, False)])
def test_a_dark_output_that_the_test_itself_lifts_over_its_mark_does_not_pass(last, learned):
    dark, sent = TASK.output_channels[1], []

    def probe(stimulation):
        rates = Network(LEARNED, LEARNED != 0, torch.ones(N))(stimulation)
        sent.append(len(rates))
        rates[:, dark] = torch.linspace(0, last, len(rates)) if len(sent) == 1 else last
        return rates

    rig, rng = Electrodes(N, (-0.2, 0.2)), np.random.default_rng(0)
    bench = Bench(TASK, TASK.physics.rule, rig, Noise(recording=0.002), probe, rng)
    test = bench.criteria[0].test(LearnedTest(fixed(bench, LEARNED), probe).recorder, gain_error=0.0)
    test.extend(16)
    assert test.passes(0.5) == learned  # by which the mean itself passes either way
