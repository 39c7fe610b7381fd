"""A simulated spiking tissue with textbook plasticity, which owes nothing to the rate model."""

from typing import Annotated, Any

import numpy as np
import torch

from stimtrain.errors import InputError
from stimtrain.kernels import stdp as kernels
from stimtrain.model.network import Network
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import USUAL_SECONDS
from stimtrain.randomness import stream
from stimtrain.ranges import Probability, checked, number
from stimtrain.tissue.base import Noise, checked_stimulation, refuse_own_response

Window = Annotated[float, number("from 0.005 to 30 seconds", ge=kernels.REFRACTORY, le=30)]
Settling = Annotated[float, number("from 0 to 30 seconds", ge=0, le=30)]

SCORING_SECONDS, PREDECESSOR_SECONDS = 180.0, 1.0
MAX_HERTZ = 1 / kernels.REFRACTORY

# Far above threshold an interval lasts REFRACTORY + MEMBRANE_TAU / (drive - 1/2). With these, the rate then
# tends to x / (1 + x) r_max, for x = J r + f, so that weights and stimuli keep their usual units.
RESTING_DRIVE, DRIVE_SCALE = 0.5, kernels.MEMBRANE_TAU * MAX_HERTZ

# Between neurons that fire at 0.2 r_max, these make a synapse grow as fast as under the digits' rule.
EXCITATORY_LEARNING_RATE, INHIBITORY_LEARNING_RATE = 1.5e-4, 8e-7


def refuse_for_spiking(network: Network) -> None:
    refuse_own_response(network)
    if network.activation.saturation != 1:
        raise InputError("a spiking neuron saturates at r_max, and this task's do not: use tissue=rate")


@checked("tissue")
class STDPTissue:
    """Leaky integrate-and-fire neurons in noise, wired like `network`, whose plasticity never pauses.

    Excitatory synapses follow the triplet STDP of Pfister and Gerstner (2006), and inhibitory ones the rule
    of Vogels et al. (2011). Each trial starts from the state that the last one left.

    Args:
        mismatch: the largest relative error on each synapse's learning rate.
        window: the seconds over which a probe's spikes are counted. A cycle's are counted throughout.
        settling: the seconds from the onset of a probe until its counting starts.
        pace: a factor on both learning rates.

    Attributes:
        peak_rate: the highest rate that any neuron kept up over a count so far.
    """

    judged_on = "spike counts"
    counts_spikes = True
    true_rule = None

    def __init__(
        self,
        network: Network,
        *,
        mismatch: Probability = 0.0,
        noise: Noise | None = None,
        seed: int = 0,
        window: Window = 0.5,
        settling: Settling = 0.1,
        pace: Annotated[float, number("from 0 to 1000", ge=0, le=1000)] = 1.0,
    ) -> None:
        refuse_for_spiking(network)
        weights, mask, signs = (
            part.double().cpu().numpy() for part in (network.weights, network.mask, network.signs)
        )
        if np.abs(weights).max() > kernels.LARGEST_WEIGHT:
            raise InputError(f"STDP keeps weights within {kernels.LARGEST_WEIGHT}, and some start beyond")
        self.n_neurons, self.peak_rate = network.n_neurons, 0.0
        self._window, self._settling = (round(t / kernels.STEP) * kernels.STEP for t in (window, settling))
        own = {"probe_seconds": self._window, "settling_seconds": self._settling, "max_hertz": MAX_HERTZ}
        self.timing, self._seed, self._cycle_seconds = own, seed, USUAL_SECONDS
        self._noise, self._rng = noise or Noise(), stream(seed, "spiking")
        self._mask, self._signs, self._state = mask, signs, kernels.at_rest(np.abs(weights))
        errors = 1 + mismatch * stream(seed, "mismatch").uniform(-1, 1, mask.shape)
        by_type = np.where(signs > 0, EXCITATORY_LEARNING_RATE, INHIBITORY_LEARNING_RATE)
        self._learning_rates = pace * by_type * errors * mask

    def set_cycle(self, seconds: float) -> None:
        self._cycle_seconds = seconds

    def probe(self, stimulation: np.ndarray) -> np.ndarray:
        probes = checked_stimulation(stimulation, 2, self.n_neurons)
        return np.reshape([self._trial(row, self._settling, self._window) for row in probes], probes.shape)

    def sequence(self, stimulation: np.ndarray) -> np.ndarray:
        """This tissue never rests between probes."""
        return self.probe(stimulation)

    def stimulate(self, stimulation: np.ndarray) -> np.ndarray:
        rates = self._trial(checked_stimulation(stimulation, 1, self.n_neurons), 0, self._cycle_seconds)
        if self._noise.synaptic:
            sizes = self._state.sizes
            sizes += self._mask * self._rng.normal(0, self._noise.synaptic, sizes.shape)
            sizes.clip(0, kernels.LARGEST_WEIGHT, out=sizes)
        return rates

    def true_weights(self) -> np.ndarray:
        return self._state.sizes * self._signs

    def true_responses(self, stimulation: np.ndarray, after: np.ndarray | None = None) -> np.ndarray:
        """Return the rates [probes, N] over three minutes each, with frozen synapses. Nothing changes.

        Each starts from rest, or straight after a second of the stimulus `after` [N].
        """
        probes, rng = checked_stimulation(stimulation, 2, self.n_neurons), stream(self._seed, "scoring")
        before = checked_stimulation(np.zeros(self.n_neurons) if after is None else after, 1, self.n_neurons)
        responses = np.empty_like(probes)
        for row, probe in enumerate(probes):
            state = kernels.at_rest(self._state.sizes)
            self._hold(state, before, PREDECESSOR_SECONDS, None, rng)
            self._hold(state, probe, self._settling, None, rng)
            responses[row] = self._hold(state, probe, SCORING_SECONDS, None, rng)
        return responses / (MAX_HERTZ * SCORING_SECONDS)

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: torch.tensor(array) for name, array in self._state._asdict().items()}
        return arrays | {"rng": self._rng.bit_generator.state, "peak_rate": self.peak_rate}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = kernels.State(*(state[name].cpu().numpy().copy() for name in kernels.State._fields))
        self._rng.bit_generator.state, self.peak_rate = state["rng"], state["peak_rate"]

    def _trial(self, sent: np.ndarray, settling: float, window: float) -> np.ndarray:
        rng, noise = self._rng, self._noise
        received = noise.on_stimulation(sent, rng)
        self._hold(self._state, received, settling, self._learning_rates, rng)
        rates = self._hold(self._state, received, window, self._learning_rates, rng) / (MAX_HERTZ * window)
        self.peak_rate = max(self.peak_rate, float(rates.max()))
        return Observation(noise.recording).sample(rates, window, rng)  # they are counts already

    def _hold(
        self,
        state: kernels.State,
        received: np.ndarray,
        seconds: float,
        learning_rates: np.ndarray | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        drive, steps = RESTING_DRIVE + DRIVE_SCALE * received, round(seconds / kernels.STEP)
        return kernels.run(state, drive, steps, self._signs > 0, learning_rates, rng)
