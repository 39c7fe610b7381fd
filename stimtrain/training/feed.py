"""Keeps the estimator informed of all that the tissue goes through, whoever asked for it."""

from collections import deque
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from stimtrain.estimation.base import Estimator
from stimtrain.model.fixed_point import PRECISE, count_unconverged
from stimtrain.model.rollout import roll_out
from stimtrain.rig.channels import Channels
from stimtrain.rig.trial import Trial

BLOCK = 100  # probes


class Feed:
    """Listens to the gate. A pause reaches the estimator at once, and a trial when `deliver` is called.

    Trials wait because the gate and the channels' watch may send them in the middle of the estimator's work.

    Attributes:
        is_closed: nothing reaches the estimator any more, since training is over.
    """

    def __init__(self, estimator: Estimator, channels: Channels, device: str) -> None:
        self._estimator, self._channels, self._device = estimator, channels, device
        self._waiting: deque[Trial] = deque()
        self.is_closed = False

    def __call__(self, trial: Trial) -> None:
        if self.is_closed:
            return
        if trial.idle_seconds:
            self._estimator.rest(trial.idle_seconds)
        self._waiting.append(trial)

    @property
    def has_cycles(self) -> bool:
        """Whether the tissue has had a cycle that the estimate does not include yet."""
        return any(trial.kind == "stimulate" for trial in self._waiting)

    def probe(self, stimulation: Tensor) -> Tensor:
        """Send the estimator's own probes. It gets their rates from this call, and not a second time."""
        earlier = len(self._waiting)
        rates = self._channels.probe(stimulation)
        answer = np.delete(rates.cpu().numpy(), list(self._channels.lost), 1)
        for trial in list(self._waiting)[earlier:]:
            assert trial.rates is not None
            recorded = np.delete(trial.rates, list(self._channels.lost), 1)
            if trial.kind == "probe" and np.array_equal(recorded, answer, equal_nan=True):
                self._waiting.remove(trial)
                break
        return rates

    def join(self) -> None:
        """Join the waiting probes into blocks, since an estimator takes many single ones slowly."""
        waiting, self._waiting = self._waiting, deque()
        for trial in waiting:
            last = self._waiting[-1] if self._waiting else None
            if last and last.kind == trial.kind == "probe" and len(last.stimulation) < BLOCK:
                parts = ("stimulation", "rates")
                joined = {part: np.vstack([getattr(last, part), getattr(trial, part)]) for part in parts}
                self._waiting[-1] = replace(last, **joined)  # type: ignore[arg-type]
            else:
                self._waiting.append(trial)

    def deliver(self, cycles: bool = True) -> None:
        """Give the estimator the waiting trials in their order; without `cycles`, up to the first cycle."""
        while self._waiting and (cycles or self._waiting[0].kind != "stimulate"):
            trial = self._waiting.popleft()
            sent, rates = (torch.tensor(a, device=self._device) for a in (trial.stimulation, trial.rates))
            rates = self._channels.imputed(sent, rates)
            if trial.kind != "stimulate":
                self._estimator.condition(sent, rates)
            else:
                self._estimator(sent[0], rates[0])

    @torch.no_grad()
    def sustained(self, rates: np.ndarray) -> np.ndarray:
        """Return what is left of `rates` [rows, N] after 20 tau_n without input, by the estimate.

        The estimate is first taken through the cycles that wait, by their stimuli alone.
        """
        network = self._estimator.network.with_solver(PRECISE)
        if sent := [trial.stimulation for trial in self._waiting if trial.kind == "stimulate"]:
            protocol = network.weights.new_tensor(np.vstack(sent))
            with count_unconverged():  # which is no part of the run's own count
                network = network.with_weights(roll_out(network, self._estimator.rule, protocol))
        rest = network.weights.new_zeros(40, len(rates), self._estimator.bench.electrodes.width)
        return network.simulate(rest, step=0.5, start=rest.new_tensor(rates))[-1].cpu().numpy()

    def drop(self, kind: str | None = None) -> None:
        """Forget the waiting trials, or those of one `kind`."""
        self._waiting = deque(trial for trial in self._waiting if kind not in (None, trial.kind))
