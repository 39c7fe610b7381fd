"""Passes trials between a run and a rig that owns its loop, each in its own thread."""

import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from stimtrain.rig.trial import HIGHEST_RATE, LOWEST_RATE, Trial

TICK_SECONDS = 0.2


class UnknownTrial(ValueError):
    """The answer is to a trial that was never given out."""


class AlreadyAnswered(ValueError):
    """The trial has another answer, which stands."""


class Closed(RuntimeError):
    """The run has stopped, so the answer was not stored."""


class Handover:
    """Stands in the tissue's place when the rig fetches its trials. At most one trial is open at a time.

    The rig calls `ask` and `tell`, and may repeat either without harm. The gate calls the other methods.

    Attributes:
        on_wait: called in the run's thread several times a second while it waits for the rig, with the
            seconds so far and the open trial, if any. It may raise to stop the run.
        largest_trial: the most numbers that any trial or its answer has had.
        missing: whether an answer may have gaps. The gate sets it.
    """

    def __init__(self, n_neurons: int) -> None:
        self.n_neurons = n_neurons
        self.on_wait: Callable[[float, Trial | None], None] = lambda seconds, trial: None
        self.largest_trial = 0
        self.missing = self.is_closed = False
        self._changed = threading.Condition()
        self._open: Trial | None = None
        self._answer: Trial | None = None  # the open trial with its rates, not yet on disk
        self._stored: dict[int, np.ndarray] = {}  # each answer that is on disk, by its trial's number
        self._askers = 0
        self._is_running = False

    def ask(self, timeout: float | None = None) -> Trial | None:
        """Return the open trial, or None if the run is over or has none within `timeout` seconds."""
        with self._changed:
            self._askers += 1
            self._changed.notify_all()
            try:
                self._changed.wait_for(lambda: self.is_closed or self._unanswered(), timeout)
            finally:
                self._askers -= 1
            return None if self.is_closed else self._unanswered()

    def tell(self, number: int, rates: Any, idle_seconds: Any = 0.0) -> None:
        """Answer a trial, and return once the answer is on disk. If it is repeated, the first pause stands.

        Raises:
            ValueError: `rates` is no recording of that trial, which stays open. `UnknownTrial` and
                `AlreadyAnswered` are kinds of it.
            Closed: the run stopped first.
        """
        with self._changed:
            if self._open and self._open.number == number:
                if self._answer is None:
                    self._answer = self._answered(self._open, rates, idle_seconds)
                    self._changed.notify_all()
                self._changed.wait_for(lambda: self.is_closed or number in self._stored)
                if number not in self._stored:
                    raise Closed(f"the run stopped before the answer to trial {number} was stored")
            if number not in self._stored:
                raise UnknownTrial(f"there is no open or answered trial {number}")
            if not _is_same(self._stored[number], rates):
                raise AlreadyAnswered(f"trial {number} already has another answer")

    def await_run(self) -> None:
        """Wait until the run has a trial to give, or is over."""
        with self._changed:
            self._changed.wait_for(lambda: self.is_closed or self._is_running)

    def close(self) -> None:
        """Let go of everyone who waits. No trial is given out after this."""
        with self._changed:
            self.is_closed = True
            self._changed.notify_all()

    def recall(self, trials: Iterable[Trial]) -> None:
        """Note `trials`, in their order, as being on disk. The last stays open if it has no answer."""
        with self._changed:
            for trial in trials:
                answer_size = len(trial.stimulation) * self.n_neurons
                self.largest_trial = max(self.largest_trial, trial.stimulation.size, answer_size)
                if trial.rates is None:
                    self._open = trial
                    continue
                self._stored[trial.number] = trial.rates.copy()
                if self._open and self._open.number <= trial.number:
                    self._open = self._answer = None
            self._changed.notify_all()

    def await_rig(self) -> None:
        """Wait until the rig asks, so that no trial counts as sent while nobody is there to take it."""
        self._wait(lambda: self._askers > 0, None)

    def __call__(self, trial: Trial) -> Trial:
        """Give out `trial`, and return it with its rates when they come."""
        self.recall([trial])
        self._wait(lambda: self._answer is not None, trial)
        assert self._answer
        return self._answer

    def _answered(self, trial: Trial, rates: Any, idle_seconds: Any) -> Trial:
        within = LOWEST_RATE, HIGHEST_RATE
        try:
            return trial.answered(
                rates, self.n_neurons, missing=self.missing, idle_seconds=idle_seconds, within=within
            )
        except ValueError as error:
            raise ValueError(f"trial {trial.number} got {error}") from None

    def _unanswered(self) -> Trial | None:
        return self._open if self._answer is None else None

    def _wait(self, is_met: Callable[[], bool], trial: Trial | None) -> None:
        began = time.monotonic()
        while True:
            with self._changed:
                self._is_running = True
                self._changed.notify_all()
                self._changed.wait_for(lambda: self.is_closed or is_met(), TICK_SECONDS)
                if is_met():
                    return
                if self.is_closed:
                    raise KeyboardInterrupt  # the run is saved, as it is on Ctrl-C
            self.on_wait(time.monotonic() - began, trial)


def _is_same(rates: np.ndarray, answer: Any) -> bool:
    try:
        return np.array_equal(rates, np.atleast_2d(np.asarray(answer, float)), equal_nan=True)
    except (TypeError, ValueError):
        return False
