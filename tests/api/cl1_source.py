"""Plugs a tissue into cl-sdk's simulator. It runs in that SDK's Python, and asks the test for the rates."""

from multiprocessing.connection import Client

import numpy as np
from cl.sim import DataSourceBatch, DataSourceSpike, SimulatorDataSource, SimulatorDataSourceMetadata

FRAMES_A_SECOND, CHANNELS = 25_000, 64
LASTS = 625  # frames for which a pulse drives the cells: until the next, at 40 Hz
ARTEFACT = 10  # frames after a pulse at which its own channel shows a false spike


class Source(SimulatorDataSource):
    """Poisson spikes at the rates that the latest pulses evoke. It notes every pulse and every true spike."""

    def __init__(self, port, key, record):
        self._address, self._key, self._record = ("127.0.0.1", port), key.encode(), record
        self._rng, self._pulses, self._spikes = np.random.default_rng(0), [], []
        self._coming, self._false = {}, []  # the currents of each moment's pulses; the artefacts
        self._currents, self._hertz, self._until, self._since = None, None, 0, 0

    @property
    def metadata(self):
        return SimulatorDataSourceMetadata(seekable=False)

    def open(self):
        self._tissue = Client(self._address, authkey=self._key)

    def close(self):
        np.savez(self._record, pulses=self._pulses, spikes=np.concatenate(self._spikes))
        self._tissue.close()

    def on_stim(self, stim):
        self._pulses.append((stim.timestamp, stim.channel, *stim.phase_durations_us, *stim.phase_currents_uA))
        self._coming.setdefault(stim.timestamp, [0.0] * CHANNELS)[stim.channel] = stim.phase_currents_uA[1]
        self._false.append((stim.timestamp + ARTEFACT, stim.channel))

    def read(self, from_timestamp, frame_count):
        now, end, first = from_timestamp, from_timestamp + frame_count, len(self._spikes)
        while now < end:
            if now in self._coming:
                self._hold(self._coming.pop(now), now)
                self._until = now + LASTS
            elif now >= self._until:
                self._hold([0.0] * CHANNELS, now)
            stop = min(moment for moment in (end, self._until, *self._coming) if moment > now)
            channels = np.arange(CHANNELS).repeat(
                self._rng.poisson(self._hertz * (stop - now) / FRAMES_A_SECOND)
            )
            self._spikes.append(np.stack([self._rng.integers(now, stop, len(channels)), channels], 1))
            now = stop
        events = [tuple(spike) for spike in np.concatenate(self._spikes[first:]).tolist()]
        events += [event for event in self._false if event[0] < end]
        self._false = [event for event in self._false if event[0] >= end]
        return DataSourceBatch(spikes=[DataSourceSpike(*event) for event in sorted(events)])

    def _hold(self, currents, now):
        if currents != self._currents:
            self._tissue.send((currents, (now - self._since) / FRAMES_A_SECOND))
            self._currents, self._since, self._hertz = currents, now, np.array(self._tissue.recv())
