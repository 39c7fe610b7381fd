"""A simulated culture: a rate network that departs from the model in the ways that real preparations do."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.dynamics import follow
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rollout import advance
from stimtrain.randomness import stream
from stimtrain.ranges import Positive, PositiveCount, Probability, Switch, checked
from stimtrain.tissue.base import COUNTING_TIMING, Noise, refuse_own_response
from stimtrain.tissue.cells import array_reach, draw_cells, light_reach, own_channels
from stimtrain.tissue.maturity import Fluctuations, Maturity
from stimtrain.tissue.rate import RateTissue
from stimtrain.tissue.wiring import grown, shuffled, with_density, with_hidden


@checked("tissue")
class Culture(RateTissue):
    """The neurons of `network` among others unseen, stimulated by light or through an array of electrodes.

    The traits of a young culture are on by default, at a mild strength. With all of them off it is
    `RateTissue`. Those of a mature one are off, and conf/tissue/mature.yaml has their usual values.

    Args:
        task_cells: the task's input and output neurons, as `Task.input_output_neurons` gives them.
        n_electrodes: of an array that stands in for the light, so that `opsin`, `deaf` and `crosstalk` do
            not apply. A stimulation is then [..., n_electrodes].
        task_electrodes: those of the array that carry the task's inputs.
        opsin: the standard deviation of the logarithm of a cell's response to light.
        deaf: the share of the cells that do not respond to light at all.
        crosstalk: the share of a target's light that falls on each of two other cells.
        cells: the standard deviation of the logarithms of a cell's gain and ceiling. That of its threshold
            is 0.02 times this, in units of r_max.
        hidden: how many more neurons take part in the network, neither recorded nor stimulated.
        counting: whether a recording is a Poisson count of spikes, as with `noise.counting`.
        restless: whether plasticity goes on during probes.
        pace: the factor by which plasticity is faster than `rule`.
        good_task_cells: whether the `task_cells` are the good ones that a lab would choose. They then have
            a third of the others' spread, are never deaf, and get no stray light. On an array, an electrode
            drives each of them, and recorded cells answer each of the `task_electrodes`.
        window: the seconds that a probe lasts.
        maturity: the fields of `Maturity`.

    Attributes:
        calibration: each cell's true reach and curve at the start, for plots only. Hidden cells come last.
        wiring: the seen cells' synapses and types, which `density` and `shuffled` change.
        true_rule: `rule` at the culture's pace, before any mismatch, for plots only.
        peak_rate: the highest rate of any cell in any trial so far, free of bursts and noise.
    """

    judged_on = "true responses"

    def __init__(
        self,
        network: Network,
        rule: PlasticityRule,
        *,
        task_cells: Sequence[int] = (),
        mismatch: float = 0.0,
        noise: Noise | None = None,
        seed: int = 0,
        opsin: Probability = 0.3,
        deaf: Probability = 0.1,
        crosstalk: Probability = 0.1,
        cells: Probability = 0.25,
        hidden: Annotated[int, Field(description="a whole number from 0 to 10000", ge=0, le=10_000)] = 25,
        counting: Switch = True,
        restless: Switch = True,
        pace: Positive = 0.7,
        good_task_cells: Switch = True,
        window: Positive = 0.5,
        n_electrodes: PositiveCount | None = None,
        task_electrodes: Sequence[int] = (),
        **maturity: Any,
    ) -> None:
        traits, noise, n = Maturity(**maturity), noise or Noise(), network.n_neurons
        if traits.blanking and not noise.missing:
            raise InputError("tissue.blanking leaves gaps in the readings: add noise.missing=true")
        refuse_own_response(network)
        self.true_rule = copy.deepcopy(rule)
        self.true_rule.gain *= pace
        if traits.density != 1:
            network = with_density(network, traits.density, task_cells, stream(seed, "density"))
        self.wiring = shuffled(network, task_cells, stream(seed, "order")) if traits.shuffled else network
        whole = with_hidden(self.wiring, hidden, stream(seed, "hidden"))
        if traits.grown:
            bound = getattr(rule, "bound", None)
            bound = bound if isinstance(bound, int | float) else math.inf
            whole = grown(whole, traits.grown, bound, stream(seed, "grown"))
        noise = replace(noise, counting=True) if counting else noise
        super().__init__(whole, self.true_rule, mismatch=mismatch, noise=noise, seed=seed)
        self.n_neurons, self.n_electrodes, self.peak_rate = n, n_electrodes or n, 0.0
        self.timing, self._restless = COUNTING_TIMING | {"probe_seconds": float(window)}, restless

        chosen = np.isin(np.arange(n), task_cells) & good_task_cells
        if n_electrodes:
            picked = (task_electrodes, task_cells) if good_task_cells else ((), ())
            reach = array_reach(whole.signs.cpu().numpy(), n, n_electrodes, *picked, seed)
            own = own_channels(reach[:n], np.flatnonzero(chosen).tolist())
        else:
            reach = np.vstack([light_reach(chosen, opsin, deaf, crosstalk, seed), np.zeros((hidden, n))])
            own = np.eye(n, dtype=bool)
        self.calibration = draw_cells(chosen, reach, cells, traits, seed)
        blanking = n_electrodes and noise.missing if traits.blanking is None else traits.blanking
        self._blinds = own if blanking else None  # [N, targets]
        self._fluctuations = Fluctuations(traits, n + hidden, self.n_electrodes, seed)

    @torch.no_grad()
    def probe(self, stimulation: np.ndarray) -> np.ndarray:
        if not self._restless:
            return self._blanked(super().probe(stimulation), stimulation)
        probes, rng, network = self._checked(stimulation, 2), self._streams["probing"], self._network
        share = self.timing["probe_seconds"] / self._cycle_seconds
        brief = network.with_weights(network.weights)
        brief.mask = share * network.mask  # a probe teaches this share of what a cycle does
        # A cycle is one Euler step of the rule, so probes that last no longer may share their weights too.
        together, recorded = max(1, round(1 / share)), np.empty((len(probes), self.n_neurons))
        for first in range(0, len(probes), together):
            block = slice(first, first + together)
            responses = self._respond(probes[block], 2, rng)
            for rates in responses:  # only cycles move a rule's state on
                brief.weights, _ = advance(brief, self._rule, rates, has_state=self._has_state)
            network.weights = brief.weights
            recorded[block] = self._record(responses, rng)
        return self._blanked(recorded, probes)

    def stimulate(self, stimulation: np.ndarray) -> np.ndarray:
        return self._blanked(super().stimulate(stimulation), stimulation)

    def true_weights(self) -> np.ndarray:
        """Return the weights [N, N] among the seen cells."""
        return super().true_weights()[: self.n_neurons, : self.n_neurons].copy()

    def true_reach(self) -> np.ndarray:
        """Return the current [N, targets] that a unit of stimulation now gives each seen cell.

        It is multiplied by the gains of the cell and of its channel, as a fit to the readings finds it.
        """
        true, seen = self.calibration, slice(self.n_neurons)
        return (true.readout * true.gains[seen])[:, None] * true.reach[seen] * self._fluctuations.efficacy

    def true_responses(self, stimulation: np.ndarray, after: np.ndarray | None = None) -> np.ndarray:
        """Return the mean readings [probes, N] outside bursts, with no gaps, for scoring. Nothing changes.

        Each row of `stimulation` starts from rest, or straight from the state in which the stimulus `after`
        holds the network.
        """
        sent = self._checked(stimulation, 2)
        start = None if after is None else self._stationary(self._checked(after, 1)).expand(len(sent), -1)
        return self._as_read(self._stationary(sent, start)).cpu().numpy()

    def true_sequence(self, stimulation: np.ndarray) -> np.ndarray:
        """Likewise, the mean readings [rows, ..., N] in sequences [rows, ..., E] that start from rest."""
        return self._as_read(self._follow(stimulation)[0]).cpu().numpy()

    def state_dict(self) -> dict[str, Any]:
        own = {"peak_rate": self.peak_rate, "fluctuations": self._fluctuations.state_dict()}
        return super().state_dict() | own

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.peak_rate = state["peak_rate"]
        self._fluctuations.load_state_dict(state["fluctuations"])

    def _respond(self, stimulation: np.ndarray, axes: int, rng: np.random.Generator) -> Tensor:
        """Return each trial's mean rates, bursts included, and let its time pass."""
        rates = super()._respond(stimulation, axes, rng)
        self.peak_rate = max(self.peak_rate, float(rates.cpu().numpy().max(initial=0)))
        trials, seconds = np.atleast_2d(stimulation), self._seconds(axes)
        self._fluctuations.advance(trials, seconds)
        bursts = self._fluctuations.burst_spikes(len(trials), seconds) / (seconds * self.timing["max_hertz"])
        return rates + torch.as_tensor(bursts).to(rates).reshape(rates.shape)

    def _record(self, rates: Tensor, rng: np.random.Generator) -> np.ndarray:
        return super()._record(self._as_read(rates), rng)

    def _as_read(self, rates: Tensor) -> Tensor:
        return rates[..., : self.n_neurons] * torch.as_tensor(self.calibration.readout).to(rates)

    def _blanked(self, readings: np.ndarray, sent: np.ndarray) -> np.ndarray:
        if self._blinds is None:
            return readings
        return np.where((np.asarray(sent) != 0) @ self._blinds.T, np.nan, readings)

    def _settle(self, received: np.ndarray, rng: np.random.Generator) -> Tensor:
        return self._stationary(received)

    def _stationary(self, sent: np.ndarray, start: Tensor | None = None) -> Tensor:
        """Return the stationary rates [..., cells] of the seen cells and then the hidden ones."""
        coupling, currents, ceilings = self._as_model(sent)
        start = None if start is None else start / ceilings
        return ceilings * self._network.solver(coupling, currents, self._network.activation, start).rates

    def _follow(
        self, received: np.ndarray, start: Tensor | None = None, rng: np.random.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        coupling, currents, ceilings = self._as_model(received)
        start = None if start is None else start / ceilings
        means, last = follow(coupling, currents, self._network.activation, self._seconds(2), start)
        return ceilings * means, ceilings * last

    def _as_model(self, sent: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Return weights, currents and ceilings. As shares of those, the rates obey the model's equation."""
        weights, true, now = self._network.weights, self.calibration, self._fluctuations
        currents = (sent * now.efficacy) @ true.reach.T - (true.thresholds + now.threshold_shifts)
        parts = (true.gains, true.ceilings, currents)
        gains, ceilings, external = (torch.as_tensor(part).to(weights) for part in parts)
        scale = gains / ceilings
        return scale[:, None] * weights * ceilings, scale * external, ceilings
