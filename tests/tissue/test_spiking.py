import io
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from stimtrain import train
from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rules import HebbianRule
from stimtrain.tasks.association import Association
from stimtrain.tasks.structure import Structure
from stimtrain.tissue import spiking
from stimtrain.tissue.base import Noise, SimulatedTissue
from stimtrain.tissue.rate import RateTissue
from stimtrain.tissue.spiking import SpikingTissue
from stimtrain.tissue.spiking_circuit import MAX_RATE, Circuit, import_brian

pytest.importorskip("brian2")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # Brian2's use of pyparsing

N = 20
BRIEF = {"window": 0.25, "settling": 0.1}
STIMULI = np.random.default_rng(1).uniform(-0.1, 0.2, (4, N))


def recurrent(strength=0.2):
    rng = np.random.default_rng(0)
    signs = torch.tensor([1.0] * 16 + [-1.0] * 4).double()
    mask = torch.as_tensor(rng.random((N, N)) < 0.4)
    return Network(torch.as_tensor(rng.uniform(0, strength, (N, N))) * mask * signs, mask, signs)


def unconnected(n, activation=None):
    return Network(torch.zeros(n, n).double(), torch.zeros(n, n), torch.ones(n), activation)


def model_rates(network, stimuli):
    return network(torch.as_tensor(stimuli)).numpy()


@pytest.mark.parametrize("softness", [1 / 250, 0.0])
def test_the_f_i_curve_is_phi_to_within_one_spike(softness):
    currents = np.concatenate([np.linspace(-0.03, 0.03, 25), np.linspace(0.05, 1, 20), [-50, 5, 100]])
    phi = Activation(softness)
    tissue = SpikingTissue(unconnected(len(currents), phi), HebbianRule(), window=25)
    expected = phi(torch.as_tensor(currents)).numpy()
    np.testing.assert_allclose(tissue.probe(currents[None])[0], expected, atol=1 / (25 * MAX_RATE))


def test_recurrent_rates_match_the_rate_model():
    network = recurrent()
    expected = model_rates(network, STIMULI)
    assert np.abs(expected - model_rates(unconnected(N), STIMULI)).max() > 0.05
    np.testing.assert_allclose(
        SpikingTissue(network, HebbianRule()).true_responses(STIMULI), expected, atol=6e-4
    )


def test_probes_are_whole_counts_with_no_bias_and_about_the_expected_noise():
    network = recurrent()
    tissue = SpikingTissue(network, HebbianRule(), window=2)
    rates = tissue.probe(np.tile(STIMULI[0], (64, 1)))
    errors = rates - model_rates(network, STIMULI[0])
    np.testing.assert_allclose(rates * 2 * MAX_RATE, np.round(rates * 2 * MAX_RATE), atol=1e-9)
    assert abs(errors.mean()) < 1e-4
    assert 0.5 * tissue.expected_noise < errors.std() < tissue.expected_noise


def test_a_rate_below_one_spike_a_window_is_right_on_average():
    rates = SpikingTissue(unconnected(100), HebbianRule(), **BRIEF).probe(np.zeros((64, 100)))
    assert np.median(rates) == 0
    assert rates.mean() == pytest.approx(2.76492e-3, rel=0.1)


def test_synapses_carry_spikes_and_not_rates():
    weights = np.array([[0, 0], [2.5, 0]])
    circuit = Circuit(weights != 0, softness=0.0, copies=2)
    # In each copy the first neuron gains 0.4 of the way to threshold: only one starts near enough to fire.
    potentials = np.array([[0.9, 0.0], [0.1, 0.0]])
    counts = circuit.count_spikes(weights, np.array([[0.002, 0]] * 2), potentials, 0, 200)
    assert counts.tolist() == [[1, 2], [0, 0]]


def test_the_stepping_gives_what_brian_s_own_run_gives(monkeypatch):
    brian, network = import_brian(), recurrent()
    circuit = Circuit(network.mask.numpy(), 1 / 250, len(STIMULI))
    arguments = (network.weights.numpy(), STIMULI, np.random.default_rng(0).random(STIMULI.shape), 30, 100)
    fast = circuit.count_spikes(*arguments)
    monkeypatch.setitem(brian.prefs, "codegen.target", "numpy")
    monkeypatch.setattr(
        circuit, "_advance", lambda steps: circuit.network.run(steps / MAX_RATE * brian.second)
    )
    np.testing.assert_array_equal(circuit.count_spikes(*arguments), fast)
    assert fast.sum() > 100


def test_batching_does_not_change_the_counts(monkeypatch):
    together = SpikingTissue(recurrent(), HebbianRule(), **BRIEF).probe(STIMULI)
    monkeypatch.setattr(spiking, "MOST_COPIES", 3)
    monkeypatch.setattr(spiking, "MOST_CIRCUITS", 1)
    tissue = SpikingTissue(recurrent(), HebbianRule(), **BRIEF)
    np.testing.assert_array_equal(tissue.probe(STIMULI), together)
    assert tissue.probe(STIMULI[:0]).shape == (0, N)


def test_any_rule_acts_on_the_spike_counts():
    class Product(PlasticityRule):
        def forward(self, weights, post, pre, signs):
            return signs * post * pre**2

    network = recurrent()
    tissue = SpikingTissue(network, Product(gain=2, dt=0.5), **BRIEF)
    rates = tissue.stimulate(STIMULI[0])
    expected = network.weights + network.mask * network.signs * torch.as_tensor(np.outer(rates, rates**2))
    assert rates.any()
    np.testing.assert_allclose(tissue.true_weights(), expected, atol=1e-15)


def test_training_follows_the_rate_tissue_with_the_same_mismatch():
    network, rule = recurrent(), HebbianRule()
    spikes = SpikingTissue(network, rule, mismatch=0.5, seed=3)
    twin, exact = RateTissue(network, rule, mismatch=0.5, seed=3), RateTissue(network, rule)
    for stimulus in STIMULI:
        for tissue in (spikes, twin, exact):
            tissue.stimulate(stimulus)
    gap, mismatch = (np.linalg.norm(spikes.true_weights() - other.true_weights()) for other in (twin, exact))
    assert gap < 0.1 * mismatch


@pytest.mark.parametrize(
    ("noise", "spread"), [(Noise(recording=0.02), 0.02), (Noise(stimulation=0.02), 0.02 / 1.2**2)]
)
def test_noise_adds_to_that_of_counting(noise, spread):
    tissue = SpikingTissue(unconnected(500), HebbianRule(), noise=noise, settling=0)
    stimuli = np.full((2, 500), 0.2)
    assert tissue.probe(stimuli).std() == pytest.approx(spread, rel=0.1)
    assert tissue.expected_noise > noise.recording
    assert tissue.true_responses(stimuli).std() < 2e-4


def test_a_saved_state_goes_on_exactly_and_scoring_leaves_no_trace():
    first, second = (
        SpikingTissue(recurrent(), HebbianRule(), noise=Noise(0.01, 0.01, 0.001), mismatch=0.1, **BRIEF)
        for _ in range(2)
    )
    assert isinstance(first, SimulatedTissue)
    first.stimulate(STIMULI[0])
    first.probe(STIMULI[:1])
    saved = io.BytesIO()
    torch.save(first.state_dict(), saved)
    second.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    np.testing.assert_array_equal(second.true_responses(STIMULI[:1]), second.true_responses(STIMULI[:1]))
    np.testing.assert_array_equal(first.probe(STIMULI[:1]), second.probe(STIMULI[:1]))
    np.testing.assert_array_equal(first.stimulate(STIMULI[1]), second.stimulate(STIMULI[1]))
    np.testing.assert_array_equal(first.true_weights(), second.true_weights())


@pytest.mark.parametrize(
    "setting",
    [{"window": 0}, {"window": float("nan")}, {"window": "long"}, {"settling": -1}, {"mismatch": 2}],
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        SpikingTissue(recurrent(), HebbianRule(), **setting)


def test_an_activation_without_a_refractory_period_is_refused():
    with pytest.raises(InputError, match="saturates"):
        SpikingTissue(unconnected(4, Activation.relu()), HebbianRule())


@pytest.mark.parametrize("stimuli", [np.zeros(N), np.zeros((2, N + 1)), np.full((2, N), np.nan)])
def test_bad_stimuli_are_refused(stimuli):
    with pytest.raises(ValueError, match=r"axes|finite"):
        SpikingTissue(recurrent(), HebbianRule()).probe(stimuli)


def test_without_brian_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "brian2", None)
    with pytest.raises(InputError, match=r"pip install '\.\[spiking\]'"):
        SpikingTissue(recurrent(), HebbianRule())


def test_standalone_mode_is_refused_with_the_way_out():
    brian, made_before = import_brian(), SpikingTissue(recurrent(), HebbianRule())
    brian.set_device("cpp_standalone")
    stimulus = np.zeros(made_before.n_neurons)
    try:
        for use in (
            lambda: SpikingTissue(recurrent(), HebbianRule()),
            lambda: made_before.stimulate(stimulus),
        ):
            with pytest.raises(InputError, match=r"standalone.*set_device\('runtime'\)"):
                use()
    finally:
        brian.set_device("runtime")
    assert made_before.stimulate(stimulus).shape == stimulus.shape


WITHOUT_COMPILER = """
import signal, sys
from concurrent.futures import ThreadPoolExecutor
from stimtrain.tasks.digits import digits
from stimtrain.tissue.spiking import SpikingTissue

assert "brian2" not in sys.modules
task, hooks = digits(), (signal.getsignal(signal.SIGINT), sys.excepthook)
def first_rate(_):
    return SpikingTissue(task.naive_network(), task.physics.rule).stimulate(task.inputs[0].numpy())[0]
with ThreadPoolExecutor(2) as threads:
    assert all(abs(rate - 1 / 6) < 0.01 for rate in threads.map(first_rate, range(2)))
assert hooks == (signal.getsignal(signal.SIGINT), sys.excepthook)
assert sys.modules["brian2"].prefs.codegen.target == "auto"
"""


@pytest.mark.slow
def test_it_runs_quietly_in_threads_without_a_compiler_and_leaves_the_process_as_it_was(tmp_path):
    environment = os.environ | {"PATH": str(tmp_path), "CC": "absent", "CXX": "absent"}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_COMPILER], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
def test_stimulation_moves_a_spiking_network_towards_its_target():
    task = Structure(0.08 * np.eye(4, k=-1))
    result = train(task, SpikingTissue(task.naive_network(), task.physics.rule, settling=0.5), cycles=20)
    _, costs = result.scalars["cost/task"]
    assert costs[-1] < 0.9 * costs[0]


@pytest.mark.slow
def test_an_association_is_judged_by_spike_counts():
    task = Association([[1]], [[1, 0]], copies=1, n_neurons=8)
    tissue = SpikingTissue(task.naive_network(), task.physics.rule, window=1, settling=0.2)
    result = train(task, tissue, cycles=1)
    lit, dark = tissue.true_responses(task.inputs.numpy())[0, task.outputs]
    assert result.judged_on == "spike counts"
    assert (result.metrics["min_lit"], result.metrics["max_dark"]) == (lit, dark)
