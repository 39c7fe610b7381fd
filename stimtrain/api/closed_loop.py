"""The way in for a rig that owns its loop: ask for a trial, and tell its rates."""

import threading
from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike

from stimtrain.api.train import train
from stimtrain.rig.handover import Closed, Handover
from stimtrain.rig.trial import Trial
from stimtrain.tasks.base import Task
from stimtrain.training.observer import Observer
from stimtrain.training.result import Result
from stimtrain.training.run import Run


class ClosedLoop:
    """Teach a tissue the task, with the loop in your hands. It takes the keyword arguments of `train`.

        with ClosedLoop(task, folder="run") as loop:
            while trial := loop.ask():
                loop.tell(trial, record(trial.kind, trial.stimulation, trial.seconds))
        print(loop.result.success)

    The same answers give the same protocol as `train`, which runs in a thread of its own. Leaving the block
    early saves the run and ends that thread; without a `with` block, call `close`. With `resume=True`, a
    trial that was left open comes first, under the same `number`.

    Attributes:
        result: None until the run is over or closed.

    Raises:
        InputError: at once, with every problem found.
    """

    def __init__(self, task: Task, **options: Any) -> None:
        self.result: Result | None = None
        self._rig = AskingRig(task.n_neurons)
        self._error: BaseException | None = None
        # As a daemon, it does not hold up a program that forgot to close it. The journal has every trial.
        self._thread = threading.Thread(target=self._train, args=(task, options), daemon=True)
        self._thread.start()
        try:
            self._rig.await_run()
        except BaseException:
            self.close()
            raise
        if self._rig.is_closed:
            self.close()

    def ask(self) -> Trial | None:
        """Return the trial to perform, which is the same until it is told, or None if the run is over.

        Raises:
            TissueError: the tissue stayed above `limits.rate`. The run is saved.
        """
        if trial := self._rig.ask():
            return replace(trial, stimulation=trial.stimulation.copy())  # a rig may convert it in place
        self.close()
        return None

    def tell(self, trial: Trial, rates: ArrayLike, idle_seconds: float = 0.0) -> None:
        """Store the `rates` [rows, N] that `trial` evoked, in units of the maximal rate.

        Args:
            rates: under `Noise(missing=True)`, NaN stands for a reading that was not recorded.
            idle_seconds: how long the tissue rested between the trial before and this one.

        Raises:
            ValueError: `rates` is no recording of the trial, which stays open; or it has another answer.
        """
        try:
            self._rig.tell(trial.number, rates, idle_seconds)
        except Closed:
            self.close()  # raises what stopped the run, which says more
            raise

    def close(self) -> None:
        """Save the run as it stands, and wait for its thread to end."""
        self._rig.close()
        self._thread.join()
        error, self._error = self._error, None
        if error:
            raise error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _train(self, task: Task, options: dict[str, Any]) -> None:
        try:
            self.result = train(task, self._rig, **options)
        except BaseException as error:
            self.result = self._rig.last_result
            if not (self._rig.is_closed and isinstance(error, KeyboardInterrupt)):
                self._error = error
        finally:
            self._rig.close()


class AskingRig(Handover, Observer):
    """Also watches the run, to drop a long computation once the loop is closed, and to keep its result."""

    last_result: Result | None = None

    def step(self, label: str, done: int, total: int) -> None:
        if self.is_closed:
            raise KeyboardInterrupt

    def ended(self, run: Run, result: Result, error: BaseException | None) -> None:
        self.last_result = result
