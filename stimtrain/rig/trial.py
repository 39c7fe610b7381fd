"""One exchange with a tissue."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

Kind = Literal["probe", "stimulate"]


@dataclass(frozen=True, eq=False)
class Trial:
    """Stimuli that are sent to a tissue one after another, and the rates that they evoked.

    Attributes:
        kind: "probe" for brief stimuli that measure the tissue, each given from rest. "stimulate" for the
            one stimulus of a training cycle, which is held while plasticity acts.
        stimulation: [rows, N], in units of the maximal rate.
        rates: [rows, N], in the same units. None until the trial is answered, and for good if it never was.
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

    def answered(self, answer: Any) -> "Trial":
        """Return this trial with a copy of `answer` as its rates. A cycle's one row may come as [N].

        Raises:
            ValueError: `answer` is no recording of this trial. The message names what it is instead.
        """
        try:
            rates = np.asarray(answer).astype(float, casting="same_kind")  # a copy: rigs reuse buffers
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{type(answer).__name__}, not an array of rates") from error
        expected = self.stimulation.shape if self.kind == "probe" else self.stimulation.shape[1:]
        if rates.shape not in (expected, self.stimulation.shape):
            raise ValueError(f"rates of shape {rates.shape}; expected {expected}")
        if not np.isfinite(rates).all():
            neuron = np.argwhere(~np.isfinite(rates))[0, -1]
            raise ValueError(f"NaN or infinite rates, first for neuron {neuron}")
        return replace(self, rates=rates.reshape(self.stimulation.shape))

    def as_cycle(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a cycle's stimulation and rates, each [N]. The rates are NaN if no recording came back."""
        sent = self.stimulation[0]
        return sent, np.full_like(sent, np.nan) if self.rates is None else self.rates[0]
