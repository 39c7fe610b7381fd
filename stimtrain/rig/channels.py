"""Watches the recording channels all through a run, and lets it go on without those that fail."""

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.observation import Observation
from stimtrain.rig.activity import PATIENCE, Activity
from stimtrain.rig.channel_test import ChannelTest
from stimtrain.rig.gate import Gate, RecordingFault
from stimtrain.rig.trial import Trial
from stimtrain.tasks.base import Task
from stimtrain.tissue.electrodes import Electrodes

log = logging.getLogger(__name__)

AT_ONCE = 5  # channels that are tested together; driving more could ignite a tissue that is not seen
CAUSES = (
    " Either its recording is dead or stuck, or its cell ignores its stimulation."
    " For tissue with such cells, use estimator=twin."
)


def describe_lost(readings: dict[int, float]) -> list[str]:
    """Name each lost channel, with what it reads."""
    return [
        f"channel {channel} "
        + ("is not recorded" if math.isnan(reading) else f"reads a constant {reading:.2g}")
        for channel, reading in readings.items()
    ]


class Channels:
    """Stands between the gate and the learning cycle, and watches every recording.

    A channel that stays flat although it is driven is only a suspect, since the network may be inhibiting
    its neuron. It is lost if it fails the `ChannelTest` too. `RecordingFault` is raised if the task needs a
    lost channel or the whole recording has failed.

    Args:
        gaps: for an estimator that takes gaps and deaf cells. A lost channel's rate is given as NaN, and a
            cell that never answered is no suspect. Without it, a lost channel's neuron would act on the
            others unseen, so its electrode holds it silent and its rate is given as phi(f): it becomes a
            neuron without synapses.
        kept: the tasks that the tissue has learned earlier, whose channels are needed too.

    Attributes:
        lost: what each lost channel reads, by its number from 0.
        has_changed: without `gaps`, whether a channel was lost after the latest survey had read it.
    """

    def __init__(
        self,
        gate: Gate,
        task: Task,
        electrodes: Electrodes,
        gaps: bool = False,
        observation: Observation | None = None,
        kept: Sequence[Task] = (),
    ) -> None:
        self._gate, self._tasks, self._electrodes, self._gaps = gate, (task, *kept), electrodes, gaps
        self._activation = task.physics.activation
        noise, self._counting = (observation.spread, observation.counting) if observation else (0.0, False)
        self._activity = Activity(electrodes, self._activation, noise, task.amplitude or math.inf)
        self._test = ChannelTest(gate, electrodes, self._activity, noise)
        gate.rest.noise, gate.rest.counting = noise, self._counting
        gate.rest.persistent_rates = np.max([each.persistent_rates.cpu().numpy() for each in self._tasks], 0)
        self.lost: dict[int, float] = {}
        self.has_changed = False
        self._recorded: list[Tensor] | None = None
        self._unrecorded = 0  # the latest trials in which no channel was recorded
        for trial in gate.earlier:
            self._watch(trial)
        gate.listeners.append(self._watch)

    def probe(self, stimulation: Tensor, silence: bool = True) -> Tensor:
        """Return the rates [probes, N]. Without `silence`, lost neurons get their stimulus like any other."""
        while True:
            rates, has_lost = self._exchange(self._gate.probe, stimulation, silence)
            if self._gaps or not has_lost:
                break
            self.has_changed |= self._recorded != []
        if self._recorded is not None:
            self._recorded.append(torch.cat([stimulation.detach().to(rates), rates], 1))
        return rates

    def sequence(self, stimulation: Tensor) -> Tensor:
        """Return the rates [rows, N] under a task's inputs [rows, E] that follow each other with no rest."""
        rates, has_lost = self._exchange(self._gate.sequence, stimulation, silence=False)
        self.has_changed |= has_lost and not self._gaps
        return rates

    def stimulate(self, stimulation: Tensor) -> Tensor:
        """Hold `stimulation` [E] for one cycle, and return the rates [N]."""
        rates, has_lost = self._exchange(self._gate.stimulate, stimulation, silence=True)
        self.has_changed |= has_lost and not self._gaps
        return rates

    def check(self, usual: Tensor | None = None) -> None:
        """Test the channels that the recordings so far make suspect, also under a `usual` stimulus [E]."""
        with self._gate.phase("channels"):
            self._stop_if_unrecorded()
            self._test_suspects(usual)

    def unresponsive(self, channels: Sequence[int]) -> list[int]:
        """Drive `channels`, and return those that are lost or do not follow. It takes 2 probes for each 5.

        On an array, a channel that no electrode ever reached cannot be driven, and is not returned.
        """
        can_fail = self._can_fail() | (not self._electrodes.count)
        tested = [channel for channel in channels if can_fail[channel] and channel not in self.lost]
        failed = set(self.lost)
        for first in range(0, len(tested), AT_ONCE):
            if untested := [channel for channel in tested[first : first + AT_ONCE] if channel not in failed]:
                failed |= set(self._test.constant(untested))
        return [channel for channel in channels if channel in failed]

    def recording(self, survey: Callable[[], None]) -> tuple[Tensor, Tensor]:
        """Run a `survey`, and return its probes [probes, E] and their rates [probes, N]."""
        self._recorded, self.has_changed, width = [], False, self._electrodes.width
        try:
            survey()
            both = torch.cat(self._recorded or [torch.zeros(0, width + self._electrodes.n_neurons)])
        finally:
            self._recorded = None
        return both[:, :width], both[:, width:]

    def imputed(self, stimulation: Tensor, rates: Tensor) -> Tensor:
        """Put what the estimator is to get in place of the lost channels' `rates` [..., N]; return those."""
        if lost := list(self.lost):
            rates[..., lost] = math.nan if self._gaps else self._activation(stimulation)[..., lost].to(rates)
        return rates

    def recalled(self, trials: list[Trial]) -> list[Trial]:
        """Return the `trials` before a resume. With `gaps`, rows from a recording that was off become NaN."""
        activity, recalled = self._activity, list(trials)
        for index, trial in enumerate(trials):
            if self._gaps and trial.rates is not None and len(trial.rates):
                expected = activity.expected(trial.stimulation) * (activity.follows & ~np.isnan(trial.rates))
                was_off = activity.is_dark(trial.rates, expected)[:, None]
                recalled[index] = dataclasses.replace(trial, rates=np.where(was_off, np.nan, trial.rates))
        return recalled

    def snapshot(self) -> dict[str, Any]:
        return {"lost": dict(self.lost), "unrecorded": self._unrecorded} | self._activity.snapshot()

    def restore(self, state: dict[str, Any]) -> None:
        self.lost, self._unrecorded = dict(state["lost"]), state["unrecorded"]
        self._activity.restore(state)
        self._exempt_from_rate_limit()

    def _exchange(
        self, send: Callable[[Tensor], Tensor], stimulation: Tensor, silence: bool
    ) -> tuple[Tensor, bool]:
        """Return the rates as the estimator is to get them, and whether another channel was lost."""
        sent, lost = stimulation, list(self.lost)
        if lost and silence and not self._gaps and self._electrodes.one_per_neuron:
            sent = stimulation.detach().clone()
            sent[..., lost] = self._electrodes.low
        rates, known = send(sent), len(lost)
        rows = torch.atleast_2d(sent).detach().cpu().double().clone()
        if sent is not stimulation:  # the caller must know of any clipping, while phi(f) hides the silencing
            sent[..., lost] = stimulation.detach()[..., lost]
            with suppress(RuntimeError):  # an expanded view cannot be written to
                stimulation.detach().copy_(sent)
        if len(rows):
            self.check(rows[-1])
        return self.imputed(stimulation, rates), len(self.lost) > known

    def _watch(self, trial: Trial) -> None:
        if trial.rates is not None and len(trial.rates):
            self._unrecorded = self._unrecorded + 1 if np.isnan(trial.rates).all() else 0
            self._activity.add(trial)
            self._exempt_from_rate_limit()

    def _exempt_from_rate_limit(self) -> None:
        """A few channels that are stuck high must not be taken for a tissue that cannot be quieted."""
        bad, is_suspect = self._gate.bad_channels, self._activity.is_suspect
        is_suspect &= self._activity.flat[0] > self._activity.tolerance
        is_suspect[list(self.lost)] = False
        bad[:] = is_suspect & (4 * is_suspect.sum() <= len(bad))
        bad[list(self.lost)] = True

    def _can_fail(self) -> np.ndarray:
        """Return the channels [N] for which a flat reading would be a fault, and not a deaf cell."""
        activity = self._activity
        least, greatest = activity.flat[:2]
        is_stuck = (least == greatest) & (least > (0 if self._counting else activity.tolerance))
        is_frozen = not (least < greatest).any()
        return activity.follows | is_stuck | is_frozen | (not self._gaps)

    def _stop_if_unrecorded(self) -> None:
        """A rig may be unable to record while it stimulates, so only a blank probe decides."""
        if self._unrecorded >= PATIENCE:
            self._gate.probe(torch.zeros(1, self._electrodes.width))
            if self._unrecorded:
                raise RecordingFault(
                    f"no channel was recorded in {self._unrecorded} trials, the last one a blank"
                )

    def _test_suspects(self, usual: Tensor | None) -> None:
        while True:
            suspects = np.flatnonzero(self._activity.is_suspect & self._can_fail()).tolist()
            if not (suspects := [channel for channel in suspects if channel not in self.lost][:AT_ONCE]):
                return
            constant, can_fail = self._test.constant(suspects, usual), self._can_fail()
            if len(constant | self.lost) == self._electrodes.n_neurons:
                self.lost = dict(sorted((constant | self.lost).items()))
                raise RecordingFault(
                    f"the recording has failed: {describe_lost(self.lost)[0]}, and none of the channels 0 to "
                    f"{len(self.lost) - 1} answers to stimulation. Check the amplifier and the stimulator, "
                    "and then resume"
                )
            self._activity.note_passed([c for c in suspects if not (c in constant and can_fail[c])])
            self._lose({channel: reading for channel, reading in constant.items() if can_fail[channel]})

    def _lose(self, readings: dict[int, float]) -> None:
        for channel, reading in readings.items():
            causes = "" if self._gaps or self.lost else CAUSES
            log.warning("Whatever is sent, %s.%s", describe_lost({channel: reading})[0], causes)
            self.lost[channel] = reading
        self._exempt_from_rate_limit()
        outputs = [channel for task in self._tasks for channel in getattr(task, "output_channels", ())]
        needed = sorted({c for task in self._tasks for c in task.needs(list(self.lost))}) if readings else []
        if self._electrodes.count:  # a task's inputs are then electrodes, which need no channel
            needed = [channel for channel in needed if channel in outputs]
        if named := [
            "output " * (c in outputs) + describe_lost({c: self.lost[c]})[0] for c in dict.fromkeys(needed)
        ]:
            raise RecordingFault(f"{' and '.join(named)}, and the task cannot do without it")
