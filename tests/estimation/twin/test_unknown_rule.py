"""Tissue whose rule is fast, and nothing like the one that is assumed."""

import logging

import numpy as np
import pytest
import torch
from planning import tabled, uniform
from scipy.integrate import solve_ivp

from stimtrain import (
    Activation,
    Classification,
    Electrodes,
    Lookahead,
    Network,
    Noise,
    PlasticityRule,
    RandomController,
    TwinEstimator,
    load_run,
    train,
)
from stimtrain.estimation.feedback import Feedback
from stimtrain.estimation.twin.measurement import KNOTS, Span, Synapses
from stimtrain.model.measured_rule import interpolation

N, SIGNS = 30, torch.where(torch.arange(30) < 24, 1.0, -1.0).double()


class Switching:
    """Moderate rates erase excitatory synapses in seconds, and high ones grow them, in probes too."""

    n_neurons = N

    def __init__(self, pace=0.3, by_post=1):
        self.by_post = by_post
        self.rng, self.pace, self.sent = np.random.default_rng(100), pace, set()
        mask = torch.as_tensor(self.rng.random((N, N)) < 0.3).double().fill_diagonal_(0)
        self.network = Network(0.06 * mask * SIGNS * (1 + (SIGNS < 0)), mask, SIGNS, Activation(0.01))

    def drift(self, post, pre, size):
        calcium = self.by_post * post + (3 - self.by_post) * pre
        low, high = (torch.sigmoid((calcium - threshold) / 0.04) for threshold in (0.8, 1.25))
        return self.pace * (2 * high * (0.3 - size) - low * size)

    def hold(self, stimulation, seconds):
        rates, weights = self.network(stimulation), self.network.weights
        change = (
            self.drift(rates[:, None], rates, weights)
            * self.network.mask
            * (SIGNS > 0)
            * (SIGNS > 0)[:, None]
        )
        self.network.weights = weights + seconds * change
        return self.rng.poisson(200 * seconds * rates.numpy()) / (200 * seconds)

    def probe(self, stimulation):
        self.sent |= set(stimulation.flat)
        return np.array([self.hold(row, 0.5) for row in stimulation])

    def stimulate(self, stimulation):
        return self.hold(stimulation, 1.0)


def sites(amplitude):
    channels = {"input_channels": list(range(12)), "output_channels": list(range(12, 18))}
    options = {"encoding": "direct", "test_share": 0, "n_neurons": N, "amplitude": amplitude}
    return Classification(np.eye(2), ["a", "b"], accuracy=0.85, **options, **channels)


def run(task, tissue, learn_rule=False, **options):
    twin = TwinEstimator(learn_rule)
    rig = {
        "electrodes": Electrodes(N, (-0.8, 0.8)),
        "noise": Noise(counting=True),
        "clock": {"cycle_seconds": 1},
    }
    return twin, train(task, tissue, estimator=twin, **rig | {"report": False} | options)


def accuracy(task, tissue):
    means = 100 * tissue.network(task.inputs)[:, task.class_channels].sum(-1).numpy()
    rng = np.random.default_rng(0)
    counts = rng.poisson(means, (4000, 2, 2)) + rng.random((4000, 2, 2))
    return (counts.argmax(-1) == [0, 1]).mean()


@pytest.mark.slow
def test_the_rule_is_measured_and_the_task_then_taught_by_brief_cycles(tmp_path):
    task, tissue = sites(0.2), Switching()
    before = accuracy(task, tissue)
    options = {"controller": Lookahead(steps=300), "cycles": 700, "folder": tmp_path, "report": True}
    _, result = run(task, tissue, learn_rule=True, **options)
    assert before < 0.7 and accuracy(task, tissue) > 0.85
    assert result.success, result.reason
    assert result.minutes_by_phase["tracking"] < result.minutes_by_phase["training"] / 4

    rule = load_run(tmp_path).rule
    assert isinstance(result.rule, PlasticityRule) and result.rule.tables.equal(rule.tables)
    size, ones = torch.full((2, 2), 0.08).double(), torch.ones(2).double()
    later = [
        rule.step(size, torch.tensor(rates).double(), ones, ones)[0, 1]
        for rates in [(0.03, 0.03), (0, 0.5), (0.6, 0.6)]
    ]
    assert later[0] == pytest.approx(0.08, abs=0.01) and later[1] < 0.03
    assert later[2] > 0.12
    assert "Excitatory onto excitatory" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_inputs_that_rewrite_the_tissue_end_the_run_with_an_amplitude_that_does_not(caplog):
    tissue = Switching(by_post=0)
    with caplog.at_level(logging.WARNING):
        _, result = run(sites(0.4), tissue, controller=RandomController(), cycles=1)
    assert result.cycles == 0 and "Try task.amplitude=0.2" in result.reason
    assert "changed the tissue" in caplog.text and max(tissue.sent) <= 0.4


def test_probes_rise_to_the_tasks_amplitude_on_tissue_that_they_leave_alone():
    tissue = Switching(pace=0)
    twin, result = run(sites(0.2), tissue, controller=RandomController(), cycles=1)
    assert twin.ladder.harmless == max(tissue.sent) == 0.2 and result.cycles == 1


def climbed(task, tissue, electrodes=None, **options):
    """Return the ladder of a run that has time for little else."""
    options |= {"electrodes": electrodes or Electrodes(N, (-0.8, 0.8)), "controller": RandomController()}
    return run(task, tissue, minutes=5, **options)[0].ladder


def test_a_survey_leaves_synapses_that_the_full_range_would_rewrite():
    tissue = Switching()
    before = float(tissue.network.weights[:24, :24].sum())
    assert climbed(sites(0.1), tissue).harmless == 0.1
    assert float(tissue.network.weights[:24, :24].sum()) == pytest.approx(before, rel=0.1)


def test_the_ladder_keeps_to_a_rigs_levels():
    climbed(sites(0.4), tissue := Switching(pace=0), Electrodes(N, (-0.8, 0.8), levels=9))
    assert {round(5 * amplitude, 6) for amplitude in tissue.sent} <= set(range(-4, 5))
    assert not climbed(sites(0.8), Switching(pace=0), Electrodes(N, (-0.8, 0.8), levels=3)).climb.first


def test_a_look_without_a_recording_is_no_pass():
    twin, _ = run(sites(0.2), Switching(pace=0), controller=RandomController(), minutes=0.1)
    ladder = twin.ladder
    for _ in range(3):
        assert ladder.is_climbing and ladder.harmless == 0.05
        sent = ladder.probes()
        assert ladder(sent, torch.full_like(sent, torch.nan))
    assert not ladder.is_climbing and ladder.harmless == 0.2


def test_a_pace_on_its_limit_is_reported(caplog):
    twin, _ = run(sites(0.2), Switching(pace=0), controller=RandomController(), cycles=1)
    twin.fit.potential.pace[0] = 0.05
    twin._publish()
    assert "excitatory pace sits on its limit" in caplog.text
    assert twin.diagnostics()["twin/on_limit/excitatory pace"] == 1


def test_feedback_holds_rates_that_the_estimate_alone_would_miss():
    true = Switching().network
    wrong = Network(0.5 * true.weights, true.mask, SIGNS, true.activation, 0.6 * torch.eye(N).double())
    feedback, errors = Feedback(Electrodes(N, (-0.8, 0.8))), []
    for wanted in (0.3 * uniform(N, seed=k) * (uniform(N, seed=9) < 0.6) for k in (0, 1) for _ in range(10)):
        feedback.observe(rates := true(feedback(wanted, wrong)))
        errors.append(float((rates - wanted).abs().max()))
    assert errors[0] > 0.08 and errors[9] < 0.012
    assert errors[10] < errors[0] / 3  # what was learned of the estimate's errors carries over


def test_a_long_step_of_a_measured_rule_follows_its_differential_equation():
    rule, signs = tabled(), torch.tensor([1.0, 1, -1]).double()
    rates, weights = torch.tensor([0.02, 0.2, 0.09]).double(), signs * (0.05 + 0.1 * uniform(3, 3))

    def drift(_, flat):
        return rule(torch.as_tensor(flat).view(3, 3), rates[:, None], rates[None], signs).flatten()

    exact = torch.as_tensor(solve_ivp(drift, (0, 90), weights.flatten(), rtol=1e-8).y[:, -1]).view(3, 3)
    found = rule.step(weights, rates, signs, torch.full((3, 3), 3.0))
    assert (found - (exact * signs).relu() * signs).abs().max() < 0.05 * (exact - weights).abs().max()


def test_the_slope_of_the_tables_likelihood_is_that_of_finite_differences():
    n, signs = 6, torch.tensor([1.0, 1, 1, 1, -1, -1]).double()
    synapses = Synapses(0.1 * uniform(n, n), uniform(n, n, seed=1), 1 + uniform(n, n), signs, fastest=0.05)
    spans = []
    for k in range(6):
        rates = uniform(9 if k == 1 else 3, n, seed=k)
        read = rates[: 9 * (k % 2)]
        readings = read, 0.2 * uniform(*read.shape), 1e3 * uniform(*read.shape, seed=7)
        spans.append(Span(20.0, interpolation(KNOTS, rates, signs).mean(0), *readings))
    values = uniform(2, 4, len(KNOTS) ** 2) * torch.tensor([1, 8, 1, 8])[:, None]
    direction = uniform(*values.shape, seed=3) - 0.5
    misfit, slope, _ = synapses.derivatives(spans, values)
    low, high = (synapses.misfit(spans, values + step * direction) for step in (-1e-5, 1e-5))
    torch.testing.assert_close(misfit, synapses.misfit(spans, values))
    torch.testing.assert_close((slope * direction.flatten(1)).sum(1), (low - high) / 2e-5, rtol=1e-4, atol=0)
