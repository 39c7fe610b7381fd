"""The simulated rate tissue."""

import copy
import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from stimtrain.errors import InputError
from stimtrain.model.fixed_point import count_unconverged
from stimtrain.model.network import Network
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import PlasticityRule, clip_signs
from stimtrain.randomness import stream
from stimtrain.tissue.base import COUNTING_TIMING, checked_stimulation
from stimtrain.tissue.noise import Noise

log = logging.getLogger(__name__)

MOVING = 1e-6  # a residual above this, in units of r_max, could show in a recording


class RateTissue:
    """A copy of `network` whose weights follow `rule`, with relative errors up to `mismatch` on it."""

    def __init__(
        self,
        network: Network,
        rule: PlasticityRule,
        *,
        mismatch: float = 0.0,
        noise: Noise | None = None,
        seed: int = 0,
    ) -> None:
        if not 0 <= mismatch <= 1:
            raise InputError(f"mismatch must be between 0 and 1, got {mismatch}")
        self.n_neurons = network.n_neurons
        self._network = copy.deepcopy(network).double().with_solver(replace(network.solver, strict=False))
        if mismatch:
            rule = rule.mismatched(mismatch, self.n_neurons, stream(seed, "mismatch"))
        self._rule = copy.deepcopy(rule).to(network.weights.device)
        self._has_state = self._rule.has_state(self._network.signs)
        self._noise = noise or Noise()
        self.counts_spikes = self._noise.counting
        self.timing = dict(COUNTING_TIMING) if self.counts_spikes else {}
        # Probes draw from a stream of their own, so that a protocol replays without them.
        self._streams = {name: stream(seed, name) for name in ("probing", "training")}
        self._warned = False

    @torch.no_grad()
    def probe(self, stimulation: np.ndarray) -> np.ndarray:
        rng = self._streams["probing"]
        return self._record(self._respond(stimulation, 2, rng), rng)

    @torch.no_grad()
    def stimulate(self, stimulation: np.ndarray) -> np.ndarray:
        rng = self._streams["training"]
        rates = self._respond(stimulation, 1, rng)
        self._network.weights = self._after_cycle(rates, rng)
        return self._record(rates, rng)

    def true_weights(self) -> np.ndarray:
        return self._network.weights.cpu().numpy().copy()

    def state_dict(self) -> dict[str, Any]:
        streams = {name: rng.bit_generator.state for name, rng in self._streams.items()}
        state = {"weights": self._network.weights.clone(), "streams": streams}
        return state | {"rule": dict(self._rule.fork().state_dict())} if self._has_state else state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._network.weights = state["weights"].to(self._network.weights, copy=True)
        if "rule" in state:
            self._rule.load_state_dict(state["rule"])
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]

    def _respond(self, stimulation: np.ndarray, axes: int, rng: np.random.Generator) -> torch.Tensor:
        received = self._noise.on_stimulation(self._checked(stimulation, axes), rng)
        with count_unconverged() as unconverged:
            rates = self._network(torch.as_tensor(received).to(self._network.weights))
        if not self._warned and unconverged.residual > MOVING:
            self._warned = True
            log.warning("The tissue's rates did not settle; they are recorded while still moving.")
        return rates

    def _after_cycle(self, rates: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
        rule, weights, signs, mask = (
            self._rule,
            self._network.weights,
            self._network.signs,
            self._network.mask,
        )
        if not self._noise.synaptic:
            return rule.advance(weights, rates, signs, mask)
        noise = torch.as_tensor(rng.normal(0, self._noise.synaptic, weights.shape)).to(weights)
        if rule.has_own_step or self._has_state:
            return clip_signs(rule.advance(weights, rates, signs, mask) + mask * noise, signs)
        # The noise comes before the clip, so that it seldom lifts a synapse that the rule holds at 0.
        return clip_signs(weights + mask * (rule.change(weights, rates, signs) + noise), signs)

    def _checked(self, stimulation: np.ndarray, axes: int) -> np.ndarray:
        return checked_stimulation(stimulation, axes, self.n_neurons)

    def _record(self, rates: torch.Tensor, rng: np.random.Generator) -> np.ndarray:
        """Return what is recorded of a cycle's `rates` [N], or of those of probes [probes, N]."""
        timing = COUNTING_TIMING | self.timing
        observation = Observation(self._noise.recording, self.counts_spikes, timing["max_hertz"])
        seconds = timing["cycle_seconds" if rates.ndim == 1 else "probe_seconds"]
        return observation.sample(rates.cpu().numpy(), seconds, rng)
