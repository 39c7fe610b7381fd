"""All that the training loop knows of the thing that it trains: its methods, and its noise."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from stimtrain.errors import InputError
from stimtrain.kernels.dispatch import overrides
from stimtrain.model.network import Network
from stimtrain.model.observation import Observation
from stimtrain.ranges import Amount, Switch, checked

# The probes of a simulator that counts spikes, unless it says otherwise.
COUNTING_TIMING = {"probe_seconds": 0.5, "settling_seconds": 0.0, "max_hertz": 200.0}


@runtime_checkable
class Tissue(Protocol):
    """Neurons that can be stimulated and recorded. Arrays are NumPy, in units of r_max.

    A task in time also needs a method `sequence`: like `probe`, but with no rest between the rows.
    """

    n_neurons: int

    def probe(self, stimulation: np.ndarray) -> np.ndarray:
        """Rates [probes, N] under each brief `stimulation` [probes, N], from rest. No plasticity acts."""
        ...

    def stimulate(self, stimulation: np.ndarray) -> np.ndarray:
        """Rates [N] under `stimulation` [N], held for one cycle while plasticity acts."""
        ...


@runtime_checkable
class SimulatedTissue(Tissue, Protocol):
    """A tissue that can be rewound, and whose weights can be read, for scoring and plots only.

    One that fixes how long its probes last says so in `timing`, a dict of the fields of `Clock` that it sets.
    One whose recordings are spike counts says so in `counts_spikes`. One whose plasticity goes by time is
    told a cycle's seconds through `set_cycle`.
    """

    def true_weights(self) -> np.ndarray: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


@checked("noise")
@dataclass(frozen=True)
class Noise:
    """Standard deviations of independent Gaussian errors, and whether spikes are counted.

    Attributes:
        recording: on each recorded rate, which is then clipped at 0; in units of r_max.
        stimulation: on what each neuron receives, in probes and in training; in units of r_max.
        synaptic: on each existing synapse's change in a cycle; in units of weight.
        counting: whether a recording is a count of spikes over the stimulus's duration, divided by the
            count that the maximal rate would give.
        missing: whether a reading may be NaN, which stands for not recorded.
    """

    recording: Amount = 0.0
    stimulation: Amount = 0.0
    synaptic: Amount = 0.0
    counting: Switch = False
    missing: Switch = False

    def observation(self, max_hertz: float = 200.0) -> Observation:
        """Return how rates become readings under this noise."""
        return Observation(self.recording, self.counting, max_hertz)

    def on_stimulation(self, sent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return what a simulator's neurons receive of the stimulation that was `sent`."""
        return sent + rng.normal(0, self.stimulation, sent.shape) if self.stimulation else sent


def refuse_own_response(network: Network) -> None:
    """For a simulator with cells of its own, which would ignore how `network` answers stimulation."""
    own = [name for name in ("forward", "currents") if overrides(network, name, getattr(Network, name))]
    if own := own + [name for name in ("reach", "bias") if getattr(network, name) is not None]:
        part = f"{type(network).__name__}.{own[0]}"
        raise InputError(f"this tissue has cells of its own, and cannot obey {part}: use tissue=rate")


def checked_stimulation(stimulation: np.ndarray, axes: int, n_neurons: int) -> np.ndarray:
    """Return a copy of what a simulator was sent, if it is finite and has the right shape."""
    checked = np.array(stimulation, dtype=float)
    if checked.ndim != axes or checked.shape[-1] != n_neurons:
        raise ValueError(f"expected {axes} axes, the last of size {n_neurons}; got {checked.shape}")
    if not np.isfinite(checked).all():
        raise ValueError("a stimulation must be finite")
    return checked
