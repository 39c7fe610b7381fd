import pytest
import torch
from planning import ASSEMBLIES, bench_for

from stimtrain.control.planning.backoff import BackOff
from stimtrain.control.planning.settings import DEFAULTS
from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import Electrodes

RIG = Electrodes(4, (-0.4, 0.4))
AMPLITUDES = torch.full((4,), 0.3, dtype=torch.float64)


def network(weight):
    return Network(torch.full((4, 4), weight, dtype=torch.float64), torch.ones(4, 4), torch.ones(4))


def safe(estimate, backoff=None, planned=None, **known):
    belief = bench_for(ASSEMBLIES, estimate, **known).belief()
    return (backoff or BackOff(DEFAULTS)).safe(AMPLITUDES, belief, RIG, planned)


def test_a_harmless_stimulus_is_left_alone():
    assert safe(network(0.01)).tolist() == pytest.approx([0.3] * 4)


def test_a_stimulus_predicted_to_ignite_the_network_is_weakened():
    explosive = network(1.0)
    assert explosive(AMPLITUDES).min() > 0.7
    assert explosive(safe(explosive)).max() < 0.1


def test_it_backs_off_while_rates_overshoot_and_recovers_after():
    backoff, estimate, applied = BackOff(DEFAULTS), network(0.01), []
    for overshoot in [0.3] * 3 + [0.0] * 12:
        applied.append(safe(estimate, backoff))
        backoff.observe(estimate(applied[-1]) + overshoot)
        assert backoff.alarmed == bool(overshoot)
    assert applied[0][0] > applied[1][0] > applied[2][0] > applied[3][0]
    assert applied[-1].tolist() == pytest.approx([0.3] * 4)


def test_a_stimulus_is_weakened_to_the_highest_rate():
    estimate = network(0.01)
    assert 0.1 < estimate(safe(estimate, highest_rate=0.2)).max() <= 0.2


def test_a_stimulus_is_weakened_if_it_would_go_far_beyond_the_planned_rates():
    estimate, planned = network(0.01), torch.full((4,), 0.05)
    assert (
        estimate(AMPLITUDES).max()
        > 0.05 + DEFAULTS.overshoot
        >= estimate(safe(estimate, None, planned)).max()
    )


def test_a_gap_hides_no_overshoot():
    backoff, estimate = BackOff(DEFAULTS), network(0.01)
    rates = estimate(safe(estimate, backoff))
    backoff.observe(rates + torch.tensor([torch.nan, 0.3, 0, 0]))
    assert backoff.alarmed
