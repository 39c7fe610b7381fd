"""The simulated rate tissue."""

import copy
import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from stimtrain.errors import InputError
from stimtrain.model.dynamics import follow
from stimtrain.model.fixed_point import count_unconverged
from stimtrain.model.network import Network
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import USUAL_SECONDS, PlasticityRule, clip_signs
from stimtrain.model.rollout import advance
from stimtrain.randomness import stream
from stimtrain.ranges import Probability, checked
from stimtrain.tissue.base import COUNTING_TIMING, Noise, checked_stimulation

log = logging.getLogger(__name__)

MOVING = 1e-6  # a residual above this, in units of r_max, could show in a recording


class RateTissue:
    """A copy of `network` whose weights follow `rule`, with relative errors up to `mismatch` on it."""

    @checked()
    def __init__(
        self,
        network: Network,
        rule: PlasticityRule,
        *,
        mismatch: Probability = 0.0,
        noise: Noise | None = None,
        seed: int = 0,
    ) -> None:
        if (network.signs.abs() != 1).any():
            raise InputError(
                "a simulated tissue needs each neuron's type (signs of +1 or -1), and a network fitted to "
                "recordings has none: a channel may hold neurons of both types"
            )
        self.n_neurons, self._cycle_seconds = network.n_neurons, USUAL_SECONDS
        self.n_electrodes = network.n_neurons if network.reach is None else network.reach.shape[1]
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
        self._row_seconds = COUNTING_TIMING["probe_seconds"]
        self._carried: torch.Tensor | None = None  # during a sequence, the rates that its last row left

    def set_cycle(self, seconds: float) -> None:
        """Let a cycle last `seconds`. It teaches in proportion, unless the rule was given a `dt`."""
        self._cycle_seconds, self._rule = seconds, self._rule.for_cycle(seconds)

    def set_row(self, seconds: float) -> None:
        """Let each row of a sequence last `seconds`, over all of which its rates are averaged."""
        self._row_seconds = seconds

    @torch.no_grad()
    def probe(self, stimulation: np.ndarray) -> np.ndarray:
        rng = self._streams["probing"]
        return self._record(self._respond(stimulation, 2, rng), rng)

    def sequence(self, stimulation: np.ndarray) -> np.ndarray:
        """Probes that follow each other with no rest. The first starts from rest."""
        self._carried = torch.zeros_like(self._network.signs)
        try:
            return self.probe(stimulation)
        finally:
            self._carried = None

    @torch.no_grad()
    def stimulate(self, stimulation: np.ndarray) -> np.ndarray:
        rng = self._streams["training"]
        rates = self._respond(stimulation, 1, rng)
        self._learn(rates, rng)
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
            timed = ("dt", "cycle_seconds")  # these go by the present clock
            rule = {key: value for key, value in state["rule"].items() if key.split(".")[-1] not in timed}
            self._rule.load_state_dict(rule)
        for name, rng in self._streams.items():
            rng.bit_generator.state = state["streams"][name]

    def _respond(self, stimulation: np.ndarray, axes: int, rng: np.random.Generator) -> torch.Tensor:
        """Return the true rates under a cycle's stimulus, or under probes if there are two `axes`."""
        received = self._noise.on_stimulation(self._checked(stimulation, axes), rng)
        if self._carried is not None:
            rates, self._carried = self._follow(received, self._carried, rng)
            return rates
        with count_unconverged() as unconverged:
            rates = self._settle(received, rng)
        if not self._warned and unconverged.residual > MOVING:
            self._warned = True
            log.warning("The tissue's rates did not settle; they are recorded while still moving.")
        return rates

    def _settle(self, received: np.ndarray, rng: np.random.Generator) -> torch.Tensor:
        return self._network(torch.as_tensor(received).to(self._network.weights))

    def _follow(
        self, received: np.ndarray, start: torch.Tensor, rng: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the mean rates in each row of a sequence, and the rates that it ends on."""
        network = self._network
        currents = network.currents(torch.as_tensor(received).to(start))
        return follow(network.weights, currents, network.activation, self._row_seconds, start)

    def _learn(self, rates: torch.Tensor, rng: np.random.Generator) -> None:
        network, spread = self._network, self._noise.synaptic
        before, signs, mask = network.weights, network.signs, network.mask
        noise = torch.as_tensor(rng.normal(0, spread, before.shape)).to(before) if spread else 0
        if spread and not (self._rule.has_own_step or self._has_state):
            # The noise comes before the clip, so that it seldom lifts a synapse that the rule holds at 0.
            after = before + mask * (self._rule.change(before, rates, signs) + noise)
        else:
            after, self._rule = advance(network, self._rule, rates, has_state=self._has_state)
            after = after + mask * noise
        network.weights = clip_signs(after, signs) if spread else after

    def _checked(self, stimulation: np.ndarray, axes: int) -> np.ndarray:
        return checked_stimulation(stimulation, axes, self.n_electrodes)

    def _record(self, rates: torch.Tensor, rng: np.random.Generator) -> np.ndarray:
        """Return what is recorded of a cycle's `rates` [N], or of those of probes [probes, N]."""
        observation = Observation(self._noise.recording, self.counts_spikes, COUNTING_TIMING["max_hertz"])
        return observation.sample(rates.cpu().numpy(), self._seconds(rates.ndim), rng)

    def _seconds(self, axes: int) -> float:
        return self._cycle_seconds if axes == 1 else (COUNTING_TIMING | self.timing)["probe_seconds"]
