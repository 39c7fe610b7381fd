"""One exchange with a tissue, and how much of the tissue's time it takes."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from stimtrain.ranges import Amount, Positive, checked

Kind = Literal["probe", "stimulate", "sequence"]

# In units of r_max. The range allows for noise about zero and for bursts, but not for a rate left in hertz.
LOWEST_RATE, HIGHEST_RATE = -0.05, 10.0


@dataclass(frozen=True, eq=False)
class Trial:
    """Stimuli that are sent to a tissue one after another, and the rates that they evoked.

    Attributes:
        kind: "probe" for brief stimuli that measure the tissue, each given from rest. "stimulate" for the
            one stimulus of a training cycle, which is held while plasticity acts. "sequence" for probes that
            follow each other with no rest, which only a task in time sends.
        stimulation: [rows, electrodes], in units of the maximal rate. There is a column for each neuron,
            unless `electrodes.count` is set.
        rates: [rows, channels], in the same units, with NaN for what was not recorded. None until the trial
            is answered, and for good if it never was.
        seconds: how long each row lasts, a probe's settling time included.
        number: how many trials of the run came before this one.
        sent_at: when it was sent, in seconds since 1970 by the computer's clock, if that is known.
        idle_seconds: how long the tissue rested before it, if the rig said so.
    """

    kind: Kind
    stimulation: np.ndarray
    rates: np.ndarray | None
    seconds: float
    number: int = 0
    sent_at: float | None = None
    idle_seconds: float = 0.0

    @property
    def duration(self) -> float:
        """The seconds of tissue time that all rows take together."""
        return len(self.stimulation) * self.seconds

    def answered(
        self,
        answer: Any,
        n_channels: int | None = None,
        *,
        missing: bool = False,
        idle_seconds: Any = 0.0,
        within: tuple[float, float] = (-np.inf, np.inf),
    ) -> "Trial":
        """Return this trial with a copy of `answer` as its rates. A cycle's one row may come flat.

        Args:
            n_channels: how many rates a row has; by default as many as it has amplitudes.
            missing: whether a rate may be NaN.
            within: the lowest and the highest number that can be a rate.

        Raises:
            ValueError: `answer` is no recording of this trial. The message names what it is instead.
        """
        if not (is_number(idle_seconds) and idle_seconds >= 0):
            raise ValueError(f"idle_seconds={idle_seconds!r:.40}, not a finite number of at least 0")
        try:
            rates = np.asarray(answer).astype(float, casting="same_kind")  # a copy: rigs reuse buffers
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{type(answer).__name__}, not an array of rates") from error
        shape = (len(self.stimulation), n_channels or self.stimulation.shape[1])
        expected = shape[1:] if self.kind == "stimulate" else shape
        if rates.shape not in (expected, shape):
            raise ValueError(f"rates of shape {rates.shape}; expected {expected}")
        rates = rates.reshape(shape)
        for row, channel in np.argwhere(np.isinf(rates) if missing else ~np.isfinite(rates))[:1]:
            advice = " (for readings with gaps, set noise.missing=true)" * bool(np.isnan(rates[row, channel]))
            raise ValueError(f"NaN or infinite rates, first for neuron {channel}{advice}")
        for row, channel in np.argwhere((rates < within[0]) | (rates > within[1]))[:1]:
            raise ValueError(
                f"{rates[row, channel]:g} in row {row}, channel {channel}, which is no rate: "
                "give hertz divided by clock.max_hertz"
            )
        return replace(self, rates=rates, idle_seconds=float(idle_seconds))

    def readings(self, n_channels: int | None = None) -> np.ndarray:
        """Return the rates [rows, channels], which are all NaN if no recording came back."""
        if self.rates is None:
            return np.full((len(self.stimulation), n_channels or self.stimulation.shape[1]), np.nan)
        return self.rates

    def as_cycle(self, n_channels: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return a cycle's stimulation [electrodes] and its `readings` [channels]."""
        return self.stimulation[0], self.readings(n_channels)[0]


@checked("clock")
@dataclass(frozen=True)
class Clock:
    """The durations from which tissue time is counted. The time spent computing is no part of it.

    Attributes:
        cycle_seconds: how long a training stimulus is held.
        probe_seconds: how long a probe's spikes are counted.
        settling_seconds: how long a probe is held before its counting starts.
        max_hertz: r_max, the firing rate that a recorded 1 stands for.
    """

    cycle_seconds: Positive = 30.0
    probe_seconds: Positive = 0.5
    settling_seconds: Amount = 0.0
    max_hertz: Positive = 200.0

    def seconds(self, cycles: float = 0, probes: float = 0) -> float:
        """Return the tissue time that so many cycles and probes take together."""
        return float(cycles * self.cycle_seconds + probes * (self.settling_seconds + self.probe_seconds))


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number, and not a switch."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
