"""Finds the recording channels that read a constant, and lets a run go on without them."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stimtrain.rig.gate import Gate, StopRun
from stimtrain.rig.trial import Trial
from stimtrain.tasks.base import Task
from stimtrain.tissue.electrodes import Electrodes, by_electrode

log = logging.getLogger(__name__)

FLAT = 0.15  # a reading is flat while it spans less than this share of the rate that full drive evokes
DRIVEN = 0.5  # and a neuron is driven when its own stimulus alone would evoke this share
PATIENCE = 4  # driven recordings after which a flat channel is tested; doubled whenever it passes
REPEATS = 4  # of each stimulus in that test, to measure the noise
CAUSES = (
    " Either its recording is dead or stuck, or its cell ignores its stimulation."
    " For tissue with such cells, use estimator=twin."
)


def describe_lost(readings: dict[int, float]) -> list[str]:
    """Name each lost channel, with what it reads."""
    return [f"channel {channel} reads a constant {reading:.2g}" for channel, reading in readings.items()]


class Channels:
    """Stands between the gate and the learning cycle, and watches every recording.

    A channel that stays flat although its neuron is driven is only a suspect, since the network may be
    inhibiting that neuron. It is tested with the other neurons held down, and lost if it still does not move.

    The neuron behind a lost channel would act on the others unseen. So its electrode holds it silent, and
    its rate is given as phi(f): to any estimator and controller, it is a neuron without synapses.

    Args:
        replace: if false, no channel is tested or lost, and `limits.rate` only disregards the flat ones.

    Attributes:
        lost: what each lost channel reads, by its number from 0.
        has_changed: whether a channel was lost after the latest survey had read it.
    """

    def __init__(self, gate: Gate, task: Task, electrodes: Electrodes, replace: bool = True) -> None:
        self._replace = replace
        self._gate, self._task, self._electrodes = gate, task, electrodes
        self._activation = task.physics.activation
        full_drive = electrodes.deliver(torch.full((electrodes.n_electrodes,), math.inf))
        self._full_rate = self._activation(full_drive.cpu())
        self.lost: dict[int, float] = {}
        self.has_changed = False
        self._recorded: list[Tensor] | None = None
        # Since each channel last moved: its least and greatest reading, and how many were driven and not.
        self._flat = torch.zeros(4, task.n_neurons, dtype=torch.float64)
        self._patience = torch.full((task.n_neurons,), PATIENCE)
        gate.listeners.append(self._watch)

    def probe(self, stimulation: Tensor, silence: bool = True) -> Tensor:
        """Return the rates [probes, N]. Without `silence`, lost neurons get their stimulus like any other."""
        while True:
            sent = self._silenced(stimulation) if silence else stimulation
            rates = self._gate.probe(sent)
            if not (self._replace and len(sent)) or not self._loses_more(sent[-1].detach()):
                break
            self.has_changed |= self._recorded != []
        rates = self.imputed(stimulation, rates)
        if self._recorded is not None:
            self._recorded.append(torch.stack([stimulation.detach().to(rates), rates]))
        return rates

    def stimulate(self, stimulation: Tensor) -> Tensor:
        """Hold `stimulation` [N] for one cycle, and return the rates [N]."""
        return self.imputed(stimulation, self._gate.stimulate(self._silenced(stimulation)))

    def recording(self, survey: Callable[[], None]) -> tuple[Tensor, Tensor]:
        """Run a `survey`, and return its probes and their rates, each [probes, N]."""
        self._recorded, self.has_changed = [], False
        try:
            survey()
            both = torch.cat(self._recorded, 1) if self._recorded else torch.zeros(2, 0, self._task.n_neurons)
        finally:
            self._recorded = None
        return both[0], both[1]

    def snapshot(self) -> dict[str, Any]:
        return {"lost": dict(self.lost), "flat": self._flat.clone(), "patience": self._patience.clone()}

    def restore(self, state: dict[str, Any]) -> None:
        self.lost, self._flat, self._patience = (
            dict(state["lost"]),
            state["flat"].cpu(),
            state["patience"].cpu(),
        )
        self._gate.bad_channels[list(self.lost)] = True

    def _silenced(self, stimulation: Tensor) -> Tensor:
        if not self.lost or self._electrodes.reach is not None:  # a shared electrode is needed for the others
            return stimulation
        silenced = stimulation.clone()
        silenced[..., list(self.lost)] = self._electrodes.low
        return silenced

    def imputed(self, stimulation: Tensor, rates: Tensor) -> Tensor:
        """Put phi(`stimulation`) in place of the lost channels' `rates` [..., N], and return those."""
        if self.lost:
            rates[..., list(self.lost)] = self._activation(stimulation[..., list(self.lost)]).to(rates)
        return rates

    def _watch(self, trial: Trial) -> None:
        assert trial.rates is not None
        if not len(trial.rates):
            return
        rates = torch.tensor(trial.rates)
        driven = (self._activation(torch.tensor(trial.stimulation)) > DRIVEN * self._full_rate).sum(0)
        latest = torch.stack([*rates.aminmax(dim=0), driven, len(rates) - driven])
        extremes = torch.minimum(self._flat[0], latest[0]), torch.maximum(self._flat[1], latest[1])
        joined = torch.cat([torch.stack(extremes), self._flat[2:] + latest[2:]])
        self._flat = torch.where(joined[1] - joined[0] < FLAT * self._full_rate, joined, latest)
        # A few channels that are stuck high must not be taken for a tissue that cannot be quieted.
        suspects = self._suspects()
        self._gate.bad_channels[:] = False
        self._gate.bad_channels[[*self.lost, *(suspects if 4 * len(suspects) <= len(driven) else [])]] = True

    def _suspects(self) -> list[int]:
        least, greatest, driven, undriven = self._flat
        flat = (greatest - least < FLAT * self._full_rate) & (driven >= self._patience) & (undriven > 0)
        return [channel for channel in flat.nonzero().flatten().tolist() if channel not in self.lost]

    def _loses_more(self, usual: Tensor) -> bool:
        """Test the suspects, and say whether any is lost. Raise `StopRun` if the task needs it."""
        known = len(self.lost)
        while suspects := self._suspects():
            channel = suspects[0]
            if (reading := self._constant_reading(channel, usual)) is None:
                self._patience[channel] *= 2
                self._flat[2:, channel] = 0
                continue
            self.lost[channel] = reading
            log.warning(
                "Whatever is sent, %s.%s", describe_lost(self.lost)[-1], CAUSES * (len(self.lost) == 1)
            )
            if needed := self._task.needs(list(self.lost)):
                named = describe_lost({k: self.lost[k] for k in needed})
                raise StopRun(f"{' and '.join(named)}, and the task cannot do without it")
        return len(self.lost) > known

    def _constant_reading(self, channel: int, usual: Tensor) -> float | None:
        """Return what a channel reads if that is the same with its neuron driven alone, held down, and amid a
        `usual` stimulus [N], to within the noise."""
        electrodes = self._electrodes
        share = by_electrode(torch.arange(len(usual), device=usual.device).eq(channel).double(), electrodes)
        alone = electrodes.deliver(torch.where(share > 0.01 * share.max(), math.inf, -math.inf))
        self._gate.probe(alone[None])
        if channel not in self._suspects():
            return None
        stimuli = torch.stack([alone, electrodes.deliver(torch.full_like(share, -math.inf)), usual.to(alone)])
        readings = self._gate.probe(stimuli.repeat(REPEATS, 1))[:, channel].reshape(REPEATS, -1)
        means, noise = readings.mean(0), float(readings.var(0).mean().sqrt())
        is_constant = means.max() - means.min() <= 3 * noise + 1e-12 < DRIVEN * self._full_rate[channel]
        return float(readings.mean()) if is_constant else None
