"""A rig for Cortical Labs' CL1: python cl1_client.py RUN/rig.json

It runs on the device, and needs the device's own `cl` and rig_client.py beside it, but not stimtrain. It has
run against the SDK's simulator only, and never on hardware. Start the run with

    tissue=remote tissue.n_neurons=59 electrodes=mea electrodes.count=59 estimator=twin noise.counting=true

and with limits.max=0.3 or less. Electrode k and channel k of the run are both the device's `USABLE[k]`.
"""

import argparse
import signal
import sys
from pathlib import Path

import cl
import numpy as np
import rig_client

UNIT_MICROAMPERES = 10.0  # what a stimulation of 1 is on this rig
PULSE_HERTZ = 40.0
PHASE_MICROSECONDS = 160
BLIND_SECONDS = 0.002  # after each pulse, in which its artefact would pass for spikes on any channel
REST_SECONDS = 0.5  # before each probe, for the last response to fade; the run is told of it as a pause
SETTLING_SECONDS = 0.0  # the run's clock.settling_seconds

USABLE = [channel for channel in range(64) if channel not in (0, 4, 7, 56, 63)]
MOST_MICROAMPERES = min(3.0, 3000 / PHASE_MICROSECONDS)  # the device allows 3 uA, and 3 nC a phase
LEAD_SECONDS = 0.02  # from asking for a row's pulses to the first of them; also between a sequence's rows
READ_SECONDS = 0.5  # at a time: the device keeps only its last few seconds, and a signal may wait for a read
STOP_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class Array:
    """Turns amplitudes into trains of pulses, and spikes into rates."""

    def __init__(self, neurons: cl.Neurons) -> None:
        self._neurons, self._frames_a_second = neurons, neurons.get_frames_per_second()

    def now(self) -> float:
        return self._neurons.timestamp() / self._frames_a_second

    def perform(self, kind: str, microamperes: list[float], seconds: float) -> list[float]:
        """Pulse each electrode with its current for `seconds`, and return each channel's rate in hertz."""
        start = self._send(microamperes, seconds, REST_SECONDS if kind == "probe" else LEAD_SECONDS)
        end, step = start + self._frames(seconds), self._frames(READ_SECONDS)
        reads = [self._neurons.read(min(step, end - at), at, analysis=True) for at in range(start, end, step)]
        is_counted = np.ones(end - start, bool)
        is_counted[: 0 if kind == "stimulate" else self._frames(SETTLING_SECONDS)] = False
        for pulse in {stim.timestamp - start for read in reads for stim in read.stims}:
            is_counted[pulse : pulse + self._frames(BLIND_SECONDS)] = False
        counts = np.zeros(self._neurons.get_channel_count())
        for read in reads:
            for spike in read.spikes:
                counts[spike.channel] += is_counted[spike.timestamp - start]
        return (counts[USABLE] * self._frames_a_second / is_counted.sum()).tolist()

    def _send(self, microamperes: list[float], seconds: float, delay: float) -> int:
        """Start all trains together after `delay`, so that their artefacts coincide. Return that frame."""
        if len(microamperes) != len(USABLE):
            raise ValueError(f"a CL1 has {len(USABLE)} usable electrodes: set electrodes.count={len(USABLE)}")
        if not 0 <= min(microamperes) <= max(microamperes) <= MOST_MICROAMPERES:
            raise ValueError(
                f"{min(microamperes):g} to {max(microamperes):g} uA were asked for, and not sent: set "
                f"electrodes.positive_only=true and limits.max={MOST_MICROAMPERES / UNIT_MICROAMPERES:g}"
            )
        plan = self._neurons.create_stim_plan()
        train = cl.BurstDesign(max(1, int(seconds * PULSE_HERTZ)), PULSE_HERTZ)  # it refuses over 200 Hz
        for channel, current in zip(USABLE, microamperes, strict=True):
            if current > 0:  # the device does not balance the charge, so the two phases are equal
                pulse = cl.StimDesign(PHASE_MICROSECONDS, -current, PHASE_MICROSECONDS, current)
                plan.stim(channel, pulse, train)
        start = self._neurons.timestamp() + self._frames(delay)
        if max(microamperes) > 0:
            plan.run(at_timestamp=start)
        return start

    def _frames(self, seconds: float) -> int:
        return round(seconds * self._frames_a_second)


def run(rig_file: Path, simulator: bool = False) -> bool:
    """Perform the run's trials, and return whether the task was learned. A `simulator` must be asked for."""
    if cl.is_simulator() and not simulator:
        sys.exit(
            "This `cl` is the SDK's simulator, whose spikes are not a culture's. On a CL1, install the "
            "device's own with: pip install /opt/cl-api-whl/cl_api-*.whl. For a rehearsal, add --simulator."
        )
    with cl.open() as neurons:
        array = Array(neurons)
        try:
            return rig_client.run(rig_file, array.perform, UNIT_MICROAMPERES, array.now)
        finally:
            neurons.interrupt(cl.ChannelSet(USABLE))  # or a train would outlast the program


def stop(number: int, frame: object) -> None:
    """Exit through `run`'s clean-up, which a signal's default action would skip."""
    for each in STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)  # a closing terminal may send a second one
    sys.exit(128 + number)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Perform the trials of a stimtrain run on a CL1.")
    parser.add_argument("rig_file", type=Path, help="the run's rig.json")
    parser.add_argument("--simulator", action="store_true", help="allow the SDK's simulator, for a rehearsal")
    arguments = parser.parse_args()
    if not arguments.rig_file.is_file():
        sys.exit("Give the path of rig.json, which is in the run's folder once stimtrain is listening.")
    for number in STOP_SIGNALS:
        signal.signal(number, stop)
    print(f"learned: {run(arguments.rig_file, arguments.simulator)}")
