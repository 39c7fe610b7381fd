"""The unit in which a fit's page gives responses."""

from typing import NamedTuple

from stimtrain.estimation.recordings.trials import Recordings


class Unit(NamedTuple):
    """Hertz if the counting window is known. Else the recordings' own values, which are not divided."""

    name: str
    quantity: str
    divisor: float = 1.0

    @classmethod
    def of(cls, recordings: Recordings) -> "Unit":
        if recordings.seconds and recordings.has_hertz:
            return cls("Hz", "rate", recordings.seconds)
        return cls("spikes a trial", "count") if recordings.are_counts else cls("as recorded", "response")
