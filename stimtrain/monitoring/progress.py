"""What a run shows while it goes: a bar on a terminal, and plain log lines anywhere else."""

import logging
import math
import sys
import time
from typing import NamedTuple, Self, TextIO

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from stimtrain.rig.trial import Trial
from stimtrain.training.observer import Observer
from stimtrain.training.run import Run
from stimtrain.training.schedule import Phase

log = logging.getLogger("stimtrain")

LINE_SECONDS = 5.0
FIRST_REMINDER_SECONDS, REMINDER_SECONDS = 2.0, 30.0  # of waiting for a rig
SHOWN = {
    "cost/task": "cost",
    "metrics/margin": "margin",
    "metrics/accuracy": "accuracy",
    "metrics/r2": "r2",
    "metrics/held_error": "held error",
}


class Outlook(NamedTuple):
    """Where a run stands. `share`, from 0 to 1, is how much of the phase is done, if that can be told."""

    share: float | None
    position: str
    details: str


def outlook(run: Run, phase: Phase) -> Outlook:
    """Measure training against the plan's forecast, since the task's cost stays flat for most of a plan."""
    cycle, minutes, setup = run.gate.cycles, run.gate.seconds / 60, run.setup
    latest = run.measurements.history.latest("")
    details = [f"{label} {latest[name]:.3g}" for name, label in SHOWN.items() if name in latest]
    share, position = None, f"cycle {cycle}, {minutes:.0f} min"
    if phase.name in ("upkeep", "resting"):
        done = cycle - (run.milestones.upkeep_from or 0)
        share = done / (done + phase.cycles_left)
        position = f"cycle {done} of {done + phase.cycles_left}, {minutes:.0f} min in all"
    elif (forecast := run.controller.forecast()) and forecast.works and run.milestones.learned_at is None:
        left = max(1, forecast.cycles_left)
        finish = minutes + left * run.schedule.seconds_per_cycle / 60
        share = forecast.progress
        position = f"cycle {cycle} of about {cycle + left}, {minutes:.0f} of about {finish:.0f} min"
        details.insert(0, f"weights {share:.0%} along the plan")
    else:
        position += f" (budget: {setup.cycles} cycles{f', {setup.minutes:g} min' if setup.minutes else ''})"
        if forecast and not forecast.works:
            details.insert(0, "no plan reaches the task yet")
    return Outlook(share, position, ", ".join(details))


def awaited(seconds: float, trial: Trial | None) -> str:
    what = f"answer trial {trial.number} ({trial.kind}, {trial.duration:g} s)" if trial else "ask for a trial"
    return f"waiting for the rig to {what}: {seconds:.0f} s so far"


class LogLines(Observer):
    """Logs a line every few seconds. Like `Bars`, it is entered for as long as the run goes."""

    def __init__(self, prefix: str = "") -> None:
        self._prefix = prefix
        self._last_line = -math.inf
        self._waited = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def step(self, label: str, done: int, total: int) -> None:
        if self._is_due():
            log.info("%s%s %d/%d", self._prefix, label, done, total)

    def cycle_begins(self, run: Run, phase: Phase) -> None:
        if self._is_due():
            now = outlook(run, phase)
            log.info("%s%s: %s; %s", self._prefix, phase.name, now.position, now.details)

    def waiting(self, seconds: float, trial: Trial | None) -> None:
        before, now = ((s - FIRST_REMINDER_SECONDS) // REMINDER_SECONDS for s in (self._waited, seconds))
        self._waited = seconds
        if now > before:
            log.info("%s%s", self._prefix, awaited(seconds, trial))

    def _is_due(self) -> bool:
        if is_due := time.monotonic() - self._last_line >= LINE_SECONDS:
            self._last_line = time.monotonic()
        return is_due


class Bars(LogLines):
    """A bar for the run, a line of figures, and a second bar during a long computation."""

    def __init__(self) -> None:
        self._phase, self._outlook = "surveying", Outlook(None, "", "")
        self._step = ("", 0, 0)
        self._awaited = ("", -math.inf)  # the text, and when it was last true
        self._live = Live(
            get_renderable=self._draw,
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=5,
            redirect_stdout=sys.stdout.isatty(),
        )

    def __enter__(self) -> Self:
        self._terminal = sys.stderr
        self._live.start()
        _move_logs(self._terminal, sys.stderr)  # rich's stand-in, which prints above the bars
        return self

    def __exit__(self, *_: object) -> None:
        _move_logs(sys.stderr, self._terminal)
        self._live.stop()

    def step(self, label: str, done: int, total: int) -> None:
        self._step = (label, done, total)

    def cycle_begins(self, run: Run, phase: Phase) -> None:
        self._phase, self._outlook, self._step = phase.name, outlook(run, phase), ("", 0, 0)

    def waiting(self, seconds: float, trial: Trial | None) -> None:
        self._awaited = (awaited(seconds, trial), time.monotonic())

    def _draw(self) -> Group:
        (share, position, details), (label, done, total) = self._outlook, self._step
        bars = Table.grid(padding=(0, 1))
        bar = ProgressBar(None if share is None else 1, share or 0, width=16)
        bars.add_row(Text(f"{self._phase:<12}"), bar, Text(position))
        if done < total:
            bars.add_row(Text(label), ProgressBar(total, done, width=16), Text(f"{done}/{total}"))
        text, when = self._awaited
        return Group(bars, Text(details), *([Text(text)] if time.monotonic() - when < 0.5 else []))


def for_terminal() -> LogLines:
    return Bars() if sys.stderr.isatty() else LogLines()


def _move_logs(old: TextIO, new: TextIO) -> None:
    for handler in logging.root.handlers:
        if isinstance(handler, logging.StreamHandler) and handler.stream is old:
            handler.setStream(new)
