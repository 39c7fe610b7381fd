"""The one place through which every exchange with a tissue goes."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import TissueError
from stimtrain.rig.handover import Handover
from stimtrain.rig.journal import Journal
from stimtrain.rig.limits import Limits
from stimtrain.rig.runaway import INTERVAL, REPEATS, SUSPECT, RestWatch
from stimtrain.rig.trial import HIGHEST_RATE, Clock, Kind, Trial
from stimtrain.tissue.base import SimulatedTissue, Tissue
from stimtrain.tissue.electrodes import ROUNDING, Electrodes, within_total

log = logging.getLogger(__name__)

# The attempts to quiet a tissue. A probe comes first, since it is too brief to change the synapses.
QUIETING: tuple[Kind, ...] = ("probe", "stimulate", "stimulate")
MOST_RUNAWAYS = 3  # a tissue that runs away so often is not trained further
HERTZ_ADVICE = ". It never read as calm, so check that the rig gives hertz divided by clock.max_hertz"

# What a trial's time is counted as outside any `Gate.phase`, and when only the journal tells of it.
USUAL_PHASE: dict[Kind, str] = {"probe": "tracking", "stimulate": "training", "sequence": "tracking"}
UNLABELLED = "unlabelled"
EPISODES = "episodes"  # the use of a tissue, which with its checks lies outside the budget


class StopRun(Exception):
    """Ends a run early but in good order. The message becomes the result's `reason`."""


class OutOfTime(StopRun):
    """The next trial would exceed the budget of tissue time."""


class RecordingFault(StopRun):
    """Stops a run for a fault that a lab can mend, so a resumed run looks again."""


class Runaway(RecordingFault):
    """The tissue fires on by itself, and quieting does not end that."""


class Gate:
    """Holds each trial to the limits and the budget, journals it, has it performed and checks the answer.

    It also watches the activity at rest, and raises `Runaway` if it rises and cannot be quieted.

    Args:
        tissue: one to call, or the handover to a rig that asks. It may block for as long as the rig needs.
        electrodes: already narrowed to the limits. Their lowest amplitude is what quiets the tissue.
        minutes: the budget of tissue time. A trial that would exceed it raises `OutOfTime` and is not sent.
        missing: whether a reading may be NaN.

    Attributes:
        listeners: each is told of every answered trial, as it was really sent, whoever asked for it.
        bad_channels: [N], true for the channels whose readings `limits.rate` must disregard.
        protocol: each cycle's stimulus and rates. The rates are NaN if no recording came back.
        earlier: the journal's trials from before a resume, until `collect_open_trial`.
        probes: how many were sent. Each row of a sequence counts as one.
        last_probed: the rates [probes, N] of the latest probes.
        idle_seconds: the pauses that the rig has reported, which are no part of the tissue time.
        reserved: seconds of the budget that are kept back for later trials.
        quietings: how often the tissue had run away, or a recording was above `limits.rate`.
        rest: the watch on the activity at rest.
        seconds_by_phase: the tissue time so far, by what it was spent on, in the order of first use.
    """

    def __init__(
        self,
        tissue: Tissue | Handover,
        electrodes: Electrodes,
        clock: Clock,
        limits: Limits,
        minutes: float | None = None,
        journal: Journal | None = None,
        device: str = "cpu",
        *,
        missing: bool = False,
    ) -> None:
        self._tissue, self._electrodes, self._journal, self._device = tissue, electrodes, journal, device
        self._clock, self._limits, self._minutes = clock, limits, minutes or math.inf
        self.rest = RestWatch()
        self._stimulated = self._at_rest = np.zeros((0, electrodes.n_neurons))  # the latest such rates
        self._missing, self.idle_seconds, self.reserved = missing, 0.0, 0.0
        self.listeners: list[Callable[[Trial], None]] = []
        self.bad_channels = np.zeros(electrodes.n_neurons, bool)
        self.protocol: list[tuple[np.ndarray, np.ndarray]] = []
        self.probes = self.quietings = self._trials = 0
        self.last_probed = np.zeros((0, electrodes.n_neurons))
        self.seconds_by_phase: dict[str, float] = {}
        self._phase: str | None = None
        self._has_clipped = False
        self._highest_rate = math.inf if isinstance(tissue, SimulatedTissue) else HIGHEST_RATE
        self._handover = tissue if isinstance(tissue, Handover) else None
        if self._handover:
            self._handover.missing = missing
        self.earlier: list[Trial] = []

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Count the time of the trials that are sent meanwhile as `name`. The innermost name holds."""
        outer, self._phase = self._phase, EPISODES if self._phase == EPISODES else name
        try:
            yield
        finally:
            self._phase = outer

    def probe(self, stimulation: Tensor) -> Tensor:
        """Return the rates [probes, N] under each brief `stimulation` [probes, E], limited in place."""
        self.last_probed = self._exchange("probe", stimulation)
        return torch.tensor(self.last_probed, device=self._device)

    def sequence(self, stimulation: Tensor) -> Tensor:
        """Return the rates [rows, N] under probes [rows, E] that follow each other with no rest."""
        return torch.tensor(self._exchange("sequence", stimulation), device=self._device)

    def stimulate(self, stimulation: Tensor) -> Tensor:
        """Hold `stimulation` [E] for one cycle, and return the rates [N]."""
        return torch.tensor(self._exchange("stimulate", stimulation[None])[0], device=self._device)

    @property
    def cycles(self) -> int:
        return len(self.protocol)

    @property
    def seconds(self) -> float:
        """The tissue time so far. A trial counts once it is sent, since the tissue may have received it."""
        return self._clock.seconds(self.cycles, self.probes)

    @property
    def _budget(self) -> float:
        spared = math.inf if self._phase == EPISODES else self.seconds_by_phase.get(EPISODES, 0.0)
        return 60 * self._minutes + spared

    @property
    def seconds_left(self) -> float:
        """What remains of the budget, less what is `reserved` and the time to quiet the tissue."""
        quieting = self._clock.seconds(QUIETING.count("stimulate"), QUIETING.count("probe") + len(QUIETING))
        return self._budget - self.seconds - self.reserved - (0 if self._limits.rate is None else quieting)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the protocol's stimulation [cycles, E] and rates [cycles, N]."""
        sent = np.array([sent for sent, _ in self.protocol]).reshape(-1, self._electrodes.width)
        return sent, np.array([rates for _, rates in self.protocol]).reshape(-1, self._electrodes.n_neurons)

    def snapshot(self) -> dict[str, Any]:
        arrays = zip(("stimulation", "rates", "probed"), (*self.arrays(), self.last_probed), strict=True)
        counts = {"probes": self.probes, "trials": self._trials, "quietings": self.quietings}
        times = {"seconds_by_phase": dict(self.seconds_by_phase), "idle_seconds": self.idle_seconds}
        tensors = {name: torch.from_numpy(array) for name, array in arrays}
        return tensors | counts | times | self.rest.snapshot()

    def open(self, state: dict[str, Any] | None = None) -> None:
        """Go on from a `snapshot`, if any. The journal overrules it, since it also holds what came later."""
        if state:
            stimulation, rates, self.last_probed = (
                state[name].cpu().numpy() for name in ("stimulation", "rates", "probed")
            )
            self.protocol, self.probes = list(zip(stimulation, rates, strict=True)), state["probes"]
            self._trials, self.quietings = state["trials"], state["quietings"]
            self.seconds_by_phase, self.idle_seconds = dict(state["seconds_by_phase"]), state["idle_seconds"]
            self.rest.restore(state)
        if self._journal:
            trials, self.probes, *_ = self._journal.open(self.probes)
            self.protocol, self._trials = [], 0
            for trial in trials:
                self._count(trial)
                if trial.kind == "probe" and trial.rates is not None:
                    self.rest.note_blanks(trial.rates[~trial.stimulation.any(1)])
            self.rest.due_at = 0  # a living tissue may have changed since
            self.earlier, self.idle_seconds = trials, math.fsum(trial.idle_seconds for trial in trials)
            if self._handover:
                self._handover.recall(trials)
        if (rest := self.seconds - sum(self.seconds_by_phase.values())) > 1e-3:
            self._spend(UNLABELLED, rest)

    def collect_open_trial(self) -> None:
        """After a resume, wait for the answer that a rig still owes, and then see that the tissue is calm.

        A tissue that is called is never sent a trial again, since it could not tell that it had had it.
        """
        trials, self.earlier = self.earlier, []
        if not trials:
            return
        excess = None
        if self._handover and trials[-1].rates is None:
            excess = self.excess(self._collect(trials[-1]))
        if self._limits.rate is not None and not excess:
            self._afford(self._clock.seconds(probes=1))
            with self.phase("survey"):
                excess = self._excess_at_rest()
        self._enforce_rate_limit(excess)

    def _exchange(self, kind: Kind, stimulation: Tensor) -> np.ndarray:
        trial = self._trial(kind, stimulation)
        self._check_rest()  # due here only for the baseline, after a resume, or once the run has been stopped
        self._afford(trial.duration)
        rates = self._send(trial)
        if kind == "stimulate":
            self.rest.note_cycle(np.where(self.bad_channels, np.nan, rates[0]), self.cycles)
        self._enforce_rate_limit(self.excess(rates))
        self._check_rest()
        return rates

    def _afford(self, seconds: float) -> None:
        if seconds > self.seconds_left:
            raise OutOfTime(f"the budget of {self._minutes:g} minutes ran out")

    def _trial(self, kind: Kind, stimulation: Tensor) -> Trial:
        wanted, width = stimulation.detach().cpu().double(), self._electrodes.width
        if wanted.shape[1:] != (width,):
            raise ValueError(f"a stimulus needs {width} numbers, not {tuple(wanted.shape[1:])}")
        if not wanted.isfinite().all():
            raise FloatingPointError("a stimulus came out NaN or infinite, and was not sent")
        clipped = wanted.clamp(*self._limits.range)
        allowed = within_total(clipped, self._limits.total or math.inf)
        if not (torch.equal(clipped, wanted) and torch.allclose(allowed, clipped, 2 * ROUNDING, 0)):
            # The caller's own tensor is corrected, or it would explain the rates by a stimulus never sent.
            with suppress(RuntimeError):  # an expanded view cannot be written to
                stimulation.detach().copy_(allowed)
            if not self._has_clipped:
                log.warning("A stimulus beyond the limits was clipped to them, as any other will be.")
            self._has_clipped = True
        seconds = self._clock.seconds(cycles=1) if kind == "stimulate" else self._clock.seconds(probes=1)
        return Trial(kind, allowed.numpy(), None, seconds)

    def _send(self, trial: Trial) -> np.ndarray:
        if self._handover:
            self._handover.await_rig()
        trial = replace(trial, number=self._trials, sent_at=time.time())
        if self._journal:
            self._journal.append(trial)
        self._count(trial)
        self._spend(self._phase or USUAL_PHASE[trial.kind], trial.duration)
        return self._collect(trial)

    def _collect(self, trial: Trial) -> np.ndarray:
        call = f"at cycle {self.cycles}, the tissue's {trial.kind}()"
        tissue, sent, answer = self._tissue, trial.stimulation.copy(), None
        try:
            if isinstance(tissue, Handover):  # which checks the answer itself, to let the rig try again
                trial = tissue(trial)
            else:
                answer = getattr(tissue, trial.kind)(sent[0] if trial.kind == "stimulate" else sent)
        except Exception as error:
            raise TissueError(f"{call} raised {type(error).__name__}: {error}") from error
        try:
            if not self._handover:
                within = -math.inf, self._highest_rate
                trial = trial.answered(answer, len(self.bad_channels), missing=self._missing, within=within)
        except ValueError as error:
            raise TissueError(f"{call} returned {error}") from error
        if self._journal:
            self._journal.append(trial)
        if self._handover:
            self._handover.recall([trial])
        self.idle_seconds += trial.idle_seconds
        if trial.kind == "stimulate":
            self.protocol[-1] = trial.as_cycle()
        for listener in self.listeners:
            listener(trial)
        assert trial.rates is not None
        if (is_stimulated := trial.stimulation.any(1)).any():
            self._stimulated = trial.rates[is_stimulated][-1:]
        return trial.rates

    def _count(self, trial: Trial) -> None:
        self._trials += 1
        if trial.kind != "stimulate":
            self.probes += len(trial.stimulation)
        else:
            self.protocol.append(trial.as_cycle(self._electrodes.n_neurons))

    def _spend(self, phase: str, seconds: float) -> None:
        if seconds:
            self.seconds_by_phase[phase] = self.seconds_by_phase.get(phase, 0.0) + seconds

    def excess(self, rates: np.ndarray) -> str | None:
        """Name the highest of `rates` [rows, N], if it is above `limits.rate`."""
        if self._limits.rate is None:
            return None
        peaks = np.where(self.bad_channels, 0, np.nanmax(rates, 0, initial=0))
        if peaks.max() <= self._limits.rate:
            return None
        return f"channel {peaks.argmax()} read {peaks.max():.3g}, above limits.rate={self._limits.rate:g}"

    def _blank(self, rows: int = 1) -> np.ndarray:
        self._at_rest = self._send(self._trial("probe", torch.zeros(rows, self._electrodes.width)))
        return self._at_rest

    def _excess_at_rest(self) -> str | None:
        rates = self._blank()
        return "no channel was recorded" if np.isnan(rates).all() else self.excess(rates)

    def _enforce_rate_limit(self, excess: str | None) -> None:
        self._fail_if_above_limit(excess and self._quiet(excess, self._excess_at_rest, probes=1))

    def _fail_if_above_limit(self, remaining: str | None) -> None:
        if remaining:
            raise TissueError(
                f"at cycle {self.cycles}, the tissue could not be quieted in {len(QUIETING)} attempts: "
                f"with no stimulation, {remaining}. Resume once it is calm, or the recording is mended"
            )

    def _runaway(self) -> str | None:
        """Describe the runaway that blank probes show, if any. One is enough for a calm tissue."""
        rest = self.rest
        rest.is_borderline = False
        if rest.baseline is not None and rest.level(self._blank(), self.bad_channels) <= SUSPECT:
            return None
        rest.note_blanks(blanks := self._blank(REPEATS))
        return rest.finding(blanks, self._stimulated, self.bad_channels)

    def _check_rest(self) -> None:
        """If a check is due, quiet a tissue that has run away, and stop the run if that does not last."""
        rest, cycle, probes = self.rest, self.cycles, 1 + REPEATS
        if cycle < rest.due_at or (self._limits.allow_runaway and rest.runaways):
            return
        with self.phase("watch"):  # if the budget has no room for a check, it has none for a cycle either
            finding = self._clock.seconds(probes=probes) <= self.seconds_left and self._runaway()
        if not finding:
            rest.due_at = cycle + (1 if rest.is_borderline else INTERVAL)
            return
        rest.runaways += (cycle,)
        if self._limits.allow_runaway:
            log.warning("At cycle %d the tissue has ignited: %s. The run goes on.", cycle, finding)
        elif remaining := self._quiet(finding, self._runaway, probes):
            self._fail_if_above_limit(self.excess(self._at_rest))
            advice = HERTZ_ADVICE if rest.baseline is None else ""
            raise Runaway(f"runaway activity could not be quieted: {remaining}{advice}")
        elif len(rest.runaways) >= MOST_RUNAWAYS:
            raise Runaway(f"runaway activity was quieted {len(rest.runaways)} times, and keeps coming back")
        rest.due_at = self.cycles + 1

    def _quiet(self, cause: str, unrest: Callable[[], str | None], probes: int) -> str | None:
        """Inhibit as far as the electrodes can, until `unrest` finds none. Return what it found last.

        Args:
            probes: the most that `unrest` sends. An attempt is made only if the budget has room for them.
        """
        if not self.quietings:
            log.warning("At cycle %d, %s: quieting the tissue.", self.cycles, cause)
        self.quietings += 1
        lowest = self._electrodes.deliver(torch.full((1, self._electrodes.n_electrodes), -math.inf))
        with self.phase("quieting"):
            for kind in QUIETING:
                trial = self._trial(kind, lowest)
                if self.seconds + trial.duration + self._clock.seconds(probes=probes) > self._budget + 1e-9:
                    break
                self._send(trial)
                if not (remaining := unrest()):
                    return None
                cause = remaining
        return cause
