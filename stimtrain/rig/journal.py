"""A write-ahead record of every trial on a living tissue, since those cannot be done over.

The file is a header and then entries, all little-endian, as in docs/reference/run-folder.md. A trial makes
one entry before it is sent and another when it is answered. Entries are only ever appended.
"""

import math
import os
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stimtrain.errors import InputError
from stimtrain.rig.durable import replacing, writing
from stimtrain.rig.trial import Clock, Kind, Trial

FORMAT_VERSION = 3
MAGIC = b"TRIALS\xff\xff"  # as a double it is NaN, so no journal of format 1 begins with it
HEADERS = {  # by format: magic, version, channels, unrecorded probes, and then the electrodes
    2: struct.Struct("<8sIIQ"),
    3: struct.Struct("<8sIIQQ"),
}
ENTRIES = {  # tag, rows, seconds for each row, time sent, and then the pause before it
    2: struct.Struct("<IIdd"),
    3: struct.Struct("<IIddd"),
}
HEADER, ENTRY = HEADERS[FORMAT_VERSION], ENTRIES[FORMAT_VERSION]
CHECKSUM = struct.Struct("<I")
TAGS: dict[Kind, int] = {"probe": 0, "stimulate": 1, "sequence": 3}
KINDS, ANSWER = {tag: kind for kind, tag in TAGS.items()}, 2
FLOAT = np.dtype("<f8")


class Contents(NamedTuple):
    trials: list[Trial]
    unrecorded_probes: int  # sent while the journal had format 1, which kept cycles only
    version: int  # 1 also if there is no file yet
    whole_bytes: int = 0  # up to the end of the last whole entry

    @property
    def cycles(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.kind == "stimulate"]

    @property
    def probes(self) -> int:
        return self.unrecorded_probes + sum(len(t.stimulation) for t in self.trials if t.kind != "stimulate")


class Journal:
    """The trials in `file`. Call `open` before `append`; reading needs neither."""

    def __init__(self, file: Path, n_neurons: int, n_electrodes: int | None = None) -> None:
        self._file, self._n_neurons, self._n_electrodes = file, n_neurons, n_electrodes or n_neurons

    def open(self, earlier_probes: int = 0) -> Contents:
        """Make the file ready for appending, and return what it holds.

        An entry that a crash cut short is dropped. A file of an earlier format is rewritten with all its
        trials. Format 1 kept no probes, so it gains the count of the `earlier_probes`.
        """
        contents = self.read()
        if contents.version == FORMAT_VERSION:
            os.truncate(self._file, contents.whole_bytes)
            return contents
        unrecorded = earlier_probes if contents.version == 1 else contents.unrecorded_probes
        with replacing(self._file) as stream:
            stream.write(HEADER.pack(MAGIC, FORMAT_VERSION, self._n_neurons, unrecorded, self._n_electrodes))
            for trial in contents.trials:
                stream.write(_entry(replace(trial, rates=None, idle_seconds=0.0)))
                if trial.rates is not None:
                    stream.write(_entry(trial))
        return self.read()

    def append(self, trial: Trial) -> None:
        """Put on disk a trial that is about to be sent or, once it has rates, its answer."""
        with writing(self._file), self._file.open("ab") as stream:
            stream.write(_entry(trial))
            stream.flush()
            os.fsync(stream.fileno())

    def read(self) -> Contents:
        content = self._file.read_bytes() if self._file.exists() else b""
        if not content.startswith(MAGIC):
            return Contents(_cycles_of_format_1(content, self._n_neurons), 0, 1)
        version = int.from_bytes(content[len(MAGIC) : len(MAGIC) + 4], "little")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self._file} has format {version}, and this release reads up to {FORMAT_VERSION}: "
                "upgrade stimtrain"
            )
        if version not in HEADERS or len(content) < HEADERS[version].size:
            raise InputError(f"{self._file} is damaged: its header is cut short")
        _, _, n_channels, unrecorded_probes, *rest = HEADERS[version].unpack_from(content)
        n_electrodes, entry = rest[0] if rest else n_channels, ENTRIES[version]
        trials: list[Trial] = []
        end = HEADERS[version].size
        while head := self._checked(content, end, entry.size):
            tag, rows, seconds, sent_at, *pause = entry.unpack(head)
            columns = n_channels if tag == ANSWER else n_electrodes
            start, size = end + entry.size + CHECKSUM.size, rows * columns * FLOAT.itemsize
            if (body := self._checked(content, start, size)) is None:
                break
            values, end = np.frombuffer(body, FLOAT).reshape(rows, columns), start + size + CHECKSUM.size
            if tag == ANSWER:
                trials[-1] = replace(trials[-1], rates=values.copy(), idle_seconds=float(sum(pause)))
            else:
                when = None if math.isnan(sent_at) else sent_at
                trials.append(Trial(KINDS[tag], values.copy(), None, seconds, len(trials), when))
        return Contents(trials, unrecorded_probes, version, end)

    def _checked(self, content: bytes, start: int, size: int) -> bytes | None:
        """Return the `size` bytes at `start`, or None if the file ends in a torn write there."""
        block, end = content[start : start + size], start + size + CHECKSUM.size
        if content[start:end] == _with_checksum(block):
            return block
        if content[end:].strip(b"\0"):  # a power cut may leave zeros, but never later entries
            raise InputError(f"{self._file} is damaged at byte {start}")
        return None


def _entry(trial: Trial) -> bytes:
    tag, values = (TAGS[trial.kind], trial.stimulation) if trial.rates is None else (ANSWER, trial.rates)
    sent_at = math.nan if trial.sent_at is None else trial.sent_at
    head = ENTRY.pack(tag, len(values), trial.seconds, sent_at, trial.idle_seconds)
    return _with_checksum(head) + _with_checksum(values.astype(FLOAT).tobytes())


def _with_checksum(block: bytes) -> bytes:
    return block + CHECKSUM.pack(zlib.crc32(block))


def _cycles_of_format_1(content: bytes, n_neurons: int) -> list[Trial]:
    """That format is bare rows of N doubles: a cycle's stimulus, then its rates, NaN if none came back."""
    if not n_neurons:
        return []
    count = len(content) // (FLOAT.itemsize * n_neurons)
    rows = np.frombuffer(content, FLOAT, count * n_neurons).reshape(count, 1, n_neurons).copy()
    answers = [None if np.isnan(rates).any() else rates for rates in rows[1::2]] + [None]
    return [
        Trial("stimulate", sent, rates, Clock().cycle_seconds, number)
        for number, (sent, rates) in enumerate(zip(rows[::2], answers, strict=False))
    ]
