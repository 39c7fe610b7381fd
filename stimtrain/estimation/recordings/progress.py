"""How far a long fit has come."""

import logging
import time

log = logging.getLogger(__name__)

EVERY = 5.0  # seconds, at least, between two lines


class Progress:
    """Counts the networks that are fitted, and logs the time left.

    Attributes:
        planned: how many are known to be needed. It grows while the search for a penalty goes on.
    """

    def __init__(self, planned: int) -> None:
        self.planned, self._done = planned, 0
        self._started = self._shown = time.monotonic()

    def advance(self) -> None:
        self._done += 1
        now = time.monotonic()
        if now - self._shown >= EVERY and self._done < self.planned:
            self._shown = now
            left = (now - self._started) / self._done * (self.planned - self._done)
            log.info(
                "Fitted %d of the %d networks planned: about %.0f s left.", self._done, self.planned, left
            )
