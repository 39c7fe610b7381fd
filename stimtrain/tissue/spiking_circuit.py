"""The Brian2 model behind the spiking tissue. Time is in refractory periods, 1 / r_max, one to a step."""

import logging
import signal
import sys
import threading
import warnings
from typing import Any
from unittest import mock

import numpy as np

from stimtrain.errors import InputError

MAX_RATE = 200.0  # r_max, in Hz
SYNAPTIC_TIME = 10.0  # of the alpha-shaped synaptic current
_BRIAN_LOCK = threading.Lock()  # its names for objects are global

_VARIABLES = """
stimulation : 1
transmitter : 1  # jumps at each presynaptic spike
synaptic : 1     # the current that it gives rise to
drive : 1        # the paper's psi: the total current, softly rectified
v : 1            # 0 at reset, 1 at threshold
awake : 1        # the share of the coming step that lies past the refractory period
spikes : 1
"""
# Stepped this way, a spike delivers a charge of exactly its weight, whatever the synaptic time.
_STEP = """
synaptic += pace * (transmitter - synaptic)
transmitter *= 1 - pace
drive = rectify(stimulation + synaptic, softness)
v += drive * awake
awake = 1
"""
# The overshoot tells when in the step v crossed, and so when in the next the refractory period ends.
# Brian2's own `refractory` rounds both to whole steps, which would lower every rate.
_RESET = """
awake = (v - 1) / drive
v = 0
spikes += 1
"""


class Circuit:
    """Unconnected `copies` of one network of non-leaky integrate-and-fire neurons, each with a stimulus.

    Under a steady current a neuron takes 1 / psi to reach threshold and then rests for 1, so that it fires
    at psi / (1 + psi), which is phi.
    """

    def __init__(self, mask: np.ndarray, softness: float, copies: int) -> None:
        brian = import_brian()
        self._post, self._pre = np.nonzero(mask.T)[::-1]  # sorted by source, as spikes read them
        self._copies = copies
        offsets = len(mask) * np.arange(copies)[:, None]
        # Brian2's own exp and log1p check units at every call, which would take most of the time.
        rectify = brian.Function(_rectify, arg_units=[1, 1], return_unit=1)
        rectify.implementations.add_implementation("numpy", _rectify)
        constants = {"pace": 1 / SYNAPTIC_TIME, "softness": softness, "rectify": rectify}
        target = {"codeobj_class": brian.NumpyCodeObject}  # which needs no compiler
        shared = {"clock": brian.Clock(brian.second / MAX_RATE), "namespace": constants, **target}
        with _BRIAN_LOCK:
            neurons = brian.NeuronGroup(
                copies * len(mask), _VARIABLES, threshold="v >= 1", reset=_RESET, **shared
            )
            neurons.run_regularly(_STEP, when="groups", **target)
            self.network = brian.Network(neurons)
            self._jumps = np.zeros(0)
            if mask.any():
                synapses = brian.Synapses(neurons, neurons, "jump : 1", "transmitter_post += jump", **shared)
                synapses.connect(i=(offsets + self._pre).ravel(), j=(offsets + self._post).ravel())
                self.network.add(synapses)
                self._jumps = synapses.variables["jump"].get_value()
            self.network.run(0 * brian.second, namespace={})  # generates the code
        names = ("stimulation", "transmitter", "synaptic", "v", "awake", "spikes")
        self._state = {name: neurons.variables[name].get_value() for name in names}

    def count_spikes(
        self,
        weights: np.ndarray,
        stimulation: np.ndarray,
        potentials: np.ndarray | None,
        settling: int,
        window: int,
    ) -> np.ndarray:
        """Spikes [copies, N] in the `window` steps that follow `settling` steps of `stimulation` [copies, N].

        It starts with no synaptic current and the membrane `potentials` [copies, N]. Without those, it goes
        on from the last run.
        """
        state = self._state
        self._jumps[:] = np.tile(weights[self._post, self._pre] / SYNAPTIC_TIME, self._copies)
        state["stimulation"][:] = stimulation.ravel()
        if potentials is not None:
            state["v"][:] = potentials.ravel()
            state["transmitter"][:], state["synaptic"][:], state["awake"][:] = 0, 0, 1
        self._advance(settling)
        state["spikes"][:] = 0
        self._advance(window)
        return state["spikes"].reshape(stimulation.shape).copy()

    def _advance(self, steps: int) -> None:
        # `Network.run` would generate all code anew and collect garbage, which takes longer than a probe.
        # Nothing here has a delay or reads the time, so the clock need not move.
        schedule = [part.run for part in self.network.sorted_objects if part.active]
        for _ in range(steps):
            for run in schedule:
                run()


def _rectify(current: np.ndarray, softness: float) -> np.ndarray:
    drive = np.maximum(current, 0)
    if softness:
        drive += softness * np.log1p(np.exp(np.abs(current) / -softness))
    return drive


def import_brian() -> Any:
    """Return Brian2, if it is set to run a network step by step."""
    with _BRIAN_LOCK:
        brian = sys.modules.get("brian2") or _import_without_hooks()
    if (device := brian.get_device()) is not brian.all_devices["runtime"]:
        raise InputError(
            f"Brian2 is set to a standalone device ({type(device).__name__}), but the spiking tissue must "
            "answer each stimulus as it comes: call brian2.set_device('runtime') first"
        )
    return brian


def _import_without_hooks() -> Any:
    """Importing Brian2 hooks exceptions, warnings and Ctrl-C. The last fails outside the main thread."""
    on_exception, on_warning = sys.excepthook, warnings.showwarning
    set_handler, importing = signal.signal, {threading.get_ident()}

    def for_other_threads(number: int, handler: Any) -> Any:
        return None if threading.get_ident() in importing else set_handler(number, handler)

    try:
        with mock.patch.object(signal, "signal", for_other_threads):
            import brian2
    except (ImportError, AttributeError) as error:  # the second is Brian2 2.9 on NumPy 2.4
        raise InputError(
            f"tissue=spiking needs Brian2, which could not be imported ({error}). "
            "In a clone of stimtrain, run pip install '.[spiking]'"
        ) from error
    finally:
        importing.clear()  # a module may have kept the stand-in
    sys.excepthook = on_exception
    if warnings.showwarning is not on_warning:
        logging.captureWarnings(False)
    return brian2
