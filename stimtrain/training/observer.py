"""How storing and showing are attached to a run, without the loop knowing of them."""

from typing import Any

from stimtrain.rig.trial import Trial
from stimtrain.training.history import Scores
from stimtrain.training.result import Result
from stimtrain.training.run import Run
from stimtrain.training.schedule import Phase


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
