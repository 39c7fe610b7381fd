"""How storing, showing and Ctrl-C are attached to a run, without the loop knowing of them."""

import signal
import threading
import time
from types import FrameType
from typing import Any, Self

from stimtrain.rig.trial import Trial
from stimtrain.training.history import Scores
from stimtrain.training.result import Result
from stimtrain.training.run import Run
from stimtrain.training.schedule import Phase

PATIENCE_SECONDS = 2.0
STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Observer:
    """Is told how a run goes. A subclass overrides the events that it cares for."""

    def began(self, run: Run) -> None:
        """The run is about to start, or to go on from a checkpoint."""

    def cycle_begins(self, run: Run, phase: Phase) -> None:
        """The next cycle is about to be planned."""

    def step(self, label: str, done: int, total: int) -> None:
        """A long computation, such as planning, has done so many of its steps."""

    def waiting(self, seconds: float, trial: Trial | None) -> None:
        """A rig that owns its loop has kept the run waiting, for its answer to `trial` or else to ask."""

    def measured(self, scores: Scores) -> None:
        """There are new measurements. No scalar is reported twice for one cycle."""

    def settled(self, run: Run, is_last: bool = False) -> None:
        """The survey or a cycle is complete. Only now is a simulation in a state that can be saved."""

    def ended(self, run: Run, result: Result, error: BaseException | None) -> None:
        """The run has finished, or was stopped by `error`."""


class Observers(Observer):
    """Passes each event on to several observers, in their order."""

    def __init__(self, *members: Observer) -> None:
        self._members = members

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_"):
            return super().__getattribute__(name)
        return lambda *args, **kwargs: [getattr(member, name)(*args, **kwargs) for member in self._members]


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class Interruption(Observer):
    """Holds back Ctrl-C or SIGTERM until `check`, when the run can be saved. A second signal acts at once.

    A signal that the host program handles itself, as a cluster's launcher does, is left to it.
    """

    def __init__(self) -> None:
        self._number: int | None = None
        self._since = 0.0
        self._replaced: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOPPING:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._replaced[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._replaced.items():
            signal.signal(number, handler)

    @property
    def requested(self) -> bool:
        return self._number is not None

    def step(self, label: str, done: int, total: int) -> None:
        self.check(PATIENCE_SECONDS)  # a long computation is dropped, not waited for

    def waiting(self, seconds: float, trial: Trial | None) -> None:
        self.check()  # the open trial's answer is collected on resuming

    def settled(self, run: Run, is_last: bool = False) -> None:
        if not is_last:
            self.check()

    def check(self, patience: float = 0.0) -> None:
        """Raise `Interrupted` if a signal has waited for `patience` seconds."""
        if self._number is not None and time.monotonic() - self._since >= patience:
            raise Interrupted(self._number)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.requested:
            raise Interrupted(number)
        self._number, self._since = number, time.monotonic()
