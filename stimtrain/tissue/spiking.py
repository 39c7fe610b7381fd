"""The simulated spiking tissue."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
import torch

from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.randomness import stream
from stimtrain.ranges import checked
from stimtrain.tissue.base import Noise
from stimtrain.tissue.rate import RateTissue
from stimtrain.tissue.spiking_circuit import MAX_RATE, Circuit, import_brian
from stimtrain.tissue.stdp import Settling, STDPTissue, Window, refuse_for_spiking

COUNT_NOISE = 0.5  # in spikes: the largest spread of a count that is one of two neighbouring numbers
SCORING_WINDOWS = 10
MOST_COPIES, MOST_SYNAPSES, MOST_CIRCUITS = 64, 2_000_000, 8  # these bound the memory


@checked("tissue")
class SpikingTissue(RateTissue):
    """Integrate-and-fire neurons wired like `network`, whose weights follow `rule` on their spike counts.

    A rate, whether recorded or seen by the rule, is a count of spikes over `window` seconds, which start
    `settling` seconds after the stimulus does. One such window stands for a whole cycle.

    Attributes:
        expected_noise: the standard deviation of a recorded rate, `noise.recording` included.
        timing: what a probe costs on the run's clock, and the maximal rate.
    """

    def __init__(
        self,
        network: Network,
        rule: PlasticityRule,
        *,
        mismatch: float = 0.0,
        noise: Noise | None = None,
        seed: int = 0,
        window: Window = 2.0,
        settling: Settling = 1.5,
    ) -> None:
        refuse_for_spiking(network)
        import_brian()
        super().__init__(network, rule, mismatch=mismatch, noise=noise, seed=seed)
        self._window, self._settling = round(window * MAX_RATE), round(settling * MAX_RATE)
        self.expected_noise = math.hypot(COUNT_NOISE / self._window, self._noise.recording)
        self.timing = {
            "probe_seconds": self._window / MAX_RATE,
            "settling_seconds": self._settling / MAX_RATE,
            "max_hertz": float(MAX_RATE),
        }
        self.counts_spikes = False  # its counts are regular, and get no Poisson noise: see expected_noise
        self._seed = seed
        self._synapses = network.mask.cpu().numpy() != 0
        self._circuits: dict[int, Circuit] = {}

    def true_responses(self, stimulation: np.ndarray) -> np.ndarray:
        """Rates [probes, N] for scoring: counts over ten windows, free of `noise`. Changes nothing."""
        rng = stream(self._seed, "scoring")
        return self._count(self._checked(stimulation, 2), SCORING_WINDOWS * self._window, rng)

    def _settle(self, received: np.ndarray, rng: np.random.Generator) -> torch.Tensor:
        rates = self._count(np.atleast_2d(received), self._window, rng)
        return torch.as_tensor(rates.reshape(received.shape)).to(self._network.weights)

    def _follow(
        self, received: np.ndarray, start: torch.Tensor, rng: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The circuit carries its own state from row to row, and gets a sequence whole."""
        weights, counts = self.true_weights(), np.empty_like(received)
        with self._circuit(1) as circuit:
            for row, sent in enumerate(received[:, None]):
                potentials = None if row else rng.random(sent.shape)
                counts[row] = circuit.count_spikes(weights, sent, potentials, self._settling, self._window)[0]
        return torch.as_tensor(counts / self._window).to(start), start

    def _count(self, stimulation: np.ndarray, window: int, rng: np.random.Generator) -> np.ndarray:
        # At rest neurons fire spontaneously, so a stimulus finds each anywhere between reset and threshold.
        potentials = rng.random(stimulation.shape)
        weights, counts = self.true_weights(), np.empty_like(stimulation)
        copies = min(MOST_COPIES, 1 + MOST_SYNAPSES // (1 + int(self._synapses.sum())))
        for first in range(0, len(stimulation), copies):
            batch = slice(first, first + copies)
            with self._circuit(len(counts[batch])) as circuit:
                counts[batch] = circuit.count_spikes(
                    weights, stimulation[batch], potentials[batch], self._settling, window
                )
        return counts / window

    @contextmanager
    def _circuit(self, copies: int) -> Iterator[Circuit]:
        """Circuits are slow to build, so the latest are kept, unless interrupted with spikes in flight."""
        softness = self._network.activation.softness
        circuit = self._circuits.pop(copies, None) or Circuit(self._synapses, softness, copies)
        yield circuit
        self._circuits[copies] = circuit
        if len(self._circuits) > MOST_CIRCUITS:
            del self._circuits[next(iter(self._circuits))]


@checked("tissue")
def spiking_tissue(
    network: Network, rule: PlasticityRule, *, plasticity: Literal["rule", "stdp"] = "rule", **options: Any
) -> SpikingTissue | STDPTissue:
    """Return the tissue with this `plasticity`: `rule` on spike counts, or `stdp` on spike times.

    An option that is None takes that tissue's own default.
    """
    given = {name: value for name, value in options.items() if value is not None}
    return STDPTissue(network, **given) if plasticity == "stdp" else SpikingTissue(network, rule, **given)
