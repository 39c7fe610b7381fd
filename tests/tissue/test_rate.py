import io

import numpy as np
import pytest
import torch

from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network
from stimtrain.model.rules import HebbianRule
from stimtrain.tasks.digits import digits
from stimtrain.tissue.base import Noise, SimulatedTissue
from stimtrain.tissue.rate import RateTissue

N = 40
NETWORK, RULE = digits(N).naive_network(), HebbianRule()
STIMULI = np.random.default_rng(0).uniform(-0.2, 0.2, (6, N))
NOISY = {"noise": Noise(0.01, 0.01, 0.001), "mismatch": 0.2}


def tissue(**settings):
    return RateTissue(NETWORK, RULE, **settings)


def trained(subject):
    for stimulus in STIMULI:
        subject.stimulate(stimulus)
    return subject.true_weights()


def test_a_probe_gives_the_stationary_rates_and_changes_nothing():
    subject = tissue()
    assert isinstance(subject, SimulatedTissue)
    rates = subject.probe(STIMULI)
    drive = np.logaddexp(0, 250 * (rates @ subject.true_weights().T + STIMULI)) / 250
    np.testing.assert_allclose(rates, drive / (1 + drive), atol=1e-11)
    np.testing.assert_array_equal(subject.true_weights(), NETWORK.weights)


def test_a_cycle_is_one_step_of_the_rule_at_the_evoked_rates():
    subject = tissue()
    rates = subject.stimulate(STIMULI[0])
    np.testing.assert_array_equal(rates, tissue().probe(STIMULI[:1])[0])
    expected = RULE.step(NETWORK.weights, torch.tensor(rates), NETWORK.signs, NETWORK.mask)
    np.testing.assert_allclose(subject.true_weights(), expected, atol=1e-16)


def test_the_tissue_shares_no_memory_with_its_caller():
    subject, stimuli, before = tissue(**NOISY), STIMULI.copy(), NETWORK.weights.clone()
    subject.stimulate(stimuli[0])
    subject.true_weights()[:] = 0
    assert subject.true_weights().any()
    assert torch.equal(NETWORK.weights, before)
    np.testing.assert_array_equal(stimuli, STIMULI)


def test_mismatch_changes_the_plasticity_by_the_seed():
    exact, first, again, other = (
        trained(tissue(mismatch=level, seed=seed)) for level, seed in [(0, 1), (0.1, 1), (0.1, 1), (0.1, 2)]
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert 0.01 < np.linalg.norm(first - exact) / np.linalg.norm(exact - NETWORK.weights.numpy()) < 0.2


def test_recording_noise_is_gaussian_clipped_at_zero_and_unseen_by_the_rule():
    subject, active = tissue(noise=Noise(recording=0.002)), np.full((200, N), 0.2)
    errors = subject.probe(active) - tissue().probe(active)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.002), abs=1e-4)
    silent = subject.probe(-active)
    assert silent.min() == 0
    assert silent.mean() == pytest.approx(0.002 / np.sqrt(2 * np.pi), rel=0.05)
    np.testing.assert_array_equal(trained(subject), trained(tissue()))


def test_stimulation_noise_enters_the_current():
    subject = tissue(noise=Noise(stimulation=0.01))
    rates = subject.probe(np.full((200, N), 0.2))
    received = rates / (1 - rates) - rates @ subject.true_weights().T
    assert (received.mean(), received.std()) == pytest.approx((0.2, 0.01), abs=4e-4)
    assert not np.allclose(trained(subject), trained(tissue()))


def test_synaptic_noise_reaches_existing_synapses_only():
    noisy, quiet = tissue(noise=Noise(synaptic=1e-5)), tissue()
    for subject in (noisy, quiet):
        subject.stimulate(np.zeros(N))
    errors, exists = noisy.true_weights() - quiet.true_weights(), NETWORK.mask.numpy() != 0
    assert errors[exists].std() == pytest.approx(1e-5, rel=0.15)
    assert not errors[~exists].any()


def test_dale_s_law_survives_heavy_synaptic_noise():
    assert (trained(tissue(noise=Noise(synaptic=0.02))) * NETWORK.signs.numpy() >= 0).all()


def test_a_protocol_replays_without_its_probes():
    probed = tissue(**NOISY)
    for stimulus in STIMULI:
        probed.probe(STIMULI)
        probed.stimulate(stimulus)
    np.testing.assert_array_equal(probed.true_weights(), trained(tissue(**NOISY)))


def test_a_saved_state_goes_on_exactly():
    first, second, saved = tissue(**NOISY), tissue(**NOISY), io.BytesIO()
    trained(first)
    first.probe(STIMULI)
    torch.save(first.state_dict(), saved)
    second.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    np.testing.assert_array_equal(first.probe(STIMULI), second.probe(STIMULI))
    np.testing.assert_array_equal(trained(first), trained(second))


def test_rates_that_do_not_settle_are_reported_once(caplog):
    integrator = Network(torch.ones(1, 1), torch.ones(1, 1), torch.ones(1), Activation.relu())
    subject = RateTissue(integrator, RULE)
    for _ in range(2):
        subject.probe(np.ones((1, 1)))
    assert caplog.text.count("did not settle") == 1


@pytest.mark.parametrize("mismatch", [-0.1, 1.5, np.nan])
def test_a_bad_mismatch_is_refused(mismatch):
    with pytest.raises(InputError, match="mismatch"):
        tissue(mismatch=mismatch)


@pytest.mark.parametrize(("method", "shape"), [("probe", (N,)), ("probe", (2, 3)), ("stimulate", (1, N))])
def test_a_wrong_shape_is_refused(method, shape):
    with pytest.raises(ValueError, match=f"size {N}"):
        getattr(tissue(), method)(np.zeros(shape))


def test_a_nan_stimulus_is_refused_and_spares_the_weights():
    subject = tissue()
    with pytest.raises(ValueError, match="finite"):
        subject.stimulate(np.full(N, np.nan))
    np.testing.assert_array_equal(subject.true_weights(), NETWORK.weights)


@pytest.mark.parametrize("mismatch", [0, 0.1])
@pytest.mark.parametrize(("rule", "share"), [(HebbianRule(), 0.5), (HebbianRule(dt=0.003), 1)])
def test_a_cycle_teaches_by_its_seconds_unless_dt_is_given(rule, share, mismatch):
    network, changes = digits(40).naive_network(100), []
    for seconds in (30, 15):
        subject = RateTissue(network, rule, mismatch=mismatch)
        for _ in range(2):
            subject.set_cycle(seconds)
        subject.stimulate(np.full(40, 0.2))
        changes.append(subject.true_weights() - network.weights.numpy())
    assert changes[0].any()
    np.testing.assert_allclose(changes[1], share * changes[0], atol=1e-15)


def test_a_network_whose_neurons_have_no_type_is_refused():
    weights = torch.tensor([[0.0, -0.1], [0.1, 0.0]])
    with pytest.raises(InputError, match="each neuron's type"):
        RateTissue(Network(weights, torch.ones(2, 2), torch.zeros(2)), HebbianRule())
