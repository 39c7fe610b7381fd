"""Whether a graded task is still getting better."""

import math
from dataclasses import dataclass

from stimtrain.control.planning.settings import Settings


@dataclass
class Trend:
    """Follows the estimate's score, which recordings keep correcting. A plan's promises are no part of it.

    Attributes:
        level: the score's running mean.
        first_at, now, best_at: the cycles of the `first` level, of the latest and of the `best`.
    """

    first: float
    level: float
    best: float
    first_at: int
    now: int
    best_at: int

    def update(self, score: float, now: int, horizon: float, settings: Settings) -> None:
        self.level += (score - self.level) * -math.expm1((self.now - now) / (settings.smoothing * horizon))
        self.now = now
        if self.level > self.best:
            self.best, self.best_at = self.level, now

    def has_fallen(self, settings: Settings) -> bool:
        """Say whether a score that was over halfway to 1 is being lost. Before, a dip may be planned."""
        return self.best > (self.first + 1) / 2 and self.level < self.best - settings.fall

    def has_stalled(self, horizon: float, settings: Settings) -> bool:
        """Say whether the best is long past. With nothing to lose yet, a whole plan is waited for."""
        wait = max(settings.stall * (self.best_at - self.first_at), settings.smoothing * horizon)
        has_gained = self.best > self.first + settings.gain_at_stake
        return self.now > self.best_at + (wait if has_gained else settings.lookout * horizon)
