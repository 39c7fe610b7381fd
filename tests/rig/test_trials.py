"""Electrodes that are not the channels, gaps and pauses, from the rig to the exports."""

import csv
import struct
import zlib

import numpy as np
import pytest
import torch
from doubles import Answering, Drive, Grow, Regression

from stimtrain import Association, Clock, ClosedLoop, Electrodes, InputError, Limits, Noise, load_run
from stimtrain.api.routes import read_answer
from stimtrain.estimation.base import unconnected_network
from stimtrain.files.protocol import export_protocol, read_stimulation
from stimtrain.model.network import Network
from stimtrain.rig.gate import Gate
from stimtrain.rig.journal import MAGIC, Journal
from stimtrain.tissue.electrodes import array, groups

N, E = 6, 4


class Listening(Regression):
    fits_tissue = True

    def survey(self):
        bare = unconnected_network(self.bench)
        self.network = Network(*bare.buffers(), bare.activation, torch.eye(N, E), torch.zeros(N))
        self.update(None, None)

    def rest(self, seconds):
        pass

    def update(self, stimulation, rates):
        self.bench.probe(torch.as_tensor(self.bench.rng.uniform(0, 0.2, (2, E))))


def teach(folder, cycles, pause=1.5, count=E):
    """Return the result, and what was told of each trial."""
    task, told, rng = Grow(), [], np.random.default_rng(cycles)
    task.inputs = torch.zeros(0, count, dtype=torch.float64)
    parts = {"electrodes": Electrodes(N, (0, 0.2), count=count), "noise": Noise(missing=True), "resume": True}
    parts |= {"controller": Drive(), "estimator": Listening(), "folder": folder, "report": False}
    with ClosedLoop(task, cycles=cycles, **parts) as loop:
        while trial := loop.ask():
            rates = rng.uniform(0, 0.2, (len(trial.stimulation), N))
            rates[0, trial.number % N] = np.nan
            for wrong, cause in (((rates[:, :E], 0), "shape"), ((rates, -1), "idle_seconds=-1")):
                with pytest.raises(ValueError, match=cause):
                    loop.tell(trial, *wrong)
            for _ in range(2):
                loop.tell(trial, rates, idle_seconds=pause * (trial.number % 3))
            told.append((trial.kind, trial.stimulation, rates, pause * (trial.number % 3)))
    return loop.result, told


def test_a_trial_is_stored_as_it_was_told_across_a_resume(tmp_path):
    told = teach(tmp_path, 2)[1]
    with pytest.raises(InputError, match="count=4, not 5"):
        teach(tmp_path, 3, count=5)
    result, later = teach(tmp_path, 3)
    run, told = load_run(tmp_path), told + later
    np.testing.assert_equal([(t.kind, t.stimulation, t.rates, t.idle_seconds) for t in run.trials()], told)
    assert (run.stimulation.shape, run.rates.shape) == ((3, E), (3, N))
    assert result.idle_minutes == run.result["idle_minutes"] == sum(trial[3] for trial in told) / 60 > 0
    assert result.tissue_seconds == sum(trial.duration for trial in run.trials())


def test_a_csv_export_has_electrodes_gaps_and_pauses(tmp_path):
    result, _ = teach(tmp_path, 2)
    file = export_protocol(tmp_path, tmp_path / "protocol.csv")
    rows = list(csv.DictReader(file.read_text().splitlines()))
    assert [(row["start_seconds"], row["idle_seconds"]) for row in rows] == [("4.5", "4.5"), ("36.0", "1.5")]
    np.testing.assert_equal([[float(row[f"rate_{k}"]) for k in range(N)] for row in rows], result.rates)
    np.testing.assert_equal(read_stimulation(file), result.stimulation)


@pytest.mark.parametrize("pause", [0, 1.5])
def test_an_nwb_export_holds_no_stimulus_beyond_its_end(tmp_path, pause):
    pynwb = pytest.importorskip("pynwb")
    result, told = teach(tmp_path, 2, pause)
    file = export_protocol(tmp_path, tmp_path / "protocol.nwb")
    np.testing.assert_equal(read_stimulation(file), result.stimulation)
    with pynwb.NWBHDF5IO(file, "r") as stream:
        nwb, now = stream.read(), 0.0

        def held(series):
            latest = np.searchsorted(series.timestamps[:], now + 0.01) - 1
            return series.data[latest] if latest >= 0 else np.zeros(series.data.shape[1])

        for kind, stimulation, rates, idle in [*told, ("probe", [], [], 1)]:
            if idle:
                assert not any(held(series).any() for series in nwb.stimulus.values())
            now += idle
            for sent, recorded in zip(stimulation, rates, strict=True):
                np.testing.assert_equal(sum(map(held, nwb.stimulus.values())), sent)
                np.testing.assert_equal(
                    held(nwb.acquisition["probe_" * (kind == "probe") + "rates"]), recorded
                )
                now += 0.5 if kind == "probe" else 30


def test_null_is_read_as_a_gap():
    body = b'{"rates": [0.1, null], "idle_seconds": 2.5}'
    np.testing.assert_equal(read_answer(body), ([[0.1, np.nan]], 2.5))


def test_a_journal_of_format_2_is_continued_whole(tmp_path):
    file, values = tmp_path / "journal.bin", np.array([[[0.1, 0.2]], [[0.3, 0.4]]])
    blocks = [struct.pack("<IIdd", 1, 1, 30, 1e9), values[0].tobytes()]
    blocks += [struct.pack("<IIdd", 2, 1, 30, 1e9), values[1].tobytes()]
    entries = b"".join(block + struct.pack("<I", zlib.crc32(block)) for block in blocks)
    file.write_bytes(struct.pack("<8sIIQ", MAGIC, 2, 2, 7) + entries)
    (trial,), unrecorded, version, _ = Journal(file, 2).open(earlier_probes=99)
    np.testing.assert_equal([trial.stimulation, trial.rates], values)
    assert (trial.sent_at, trial.idle_seconds, unrecorded, version) == (1e9, 0, 7, 3)


@pytest.mark.parametrize("reach", [None, groups(12, 3), array(12, 3)])
@pytest.mark.parametrize(
    "options", [{}, {"levels": 2, "positive_only": True}, {"levels": 5}, {"levels": 12}], ids=str
)
def test_electrodes_keep_to_the_total_and_to_their_levels(reach, options):
    free = Electrodes(12, (-0.2, 0.2), reach=reach, **options)
    electrodes = Limits(total=1.0).narrow(free)
    amplitudes = torch.tensor(np.random.default_rng(0).uniform(-0.3, 0.3, (300, free.n_electrodes)))
    doses, limited = electrodes.deliver(amplitudes).abs().numpy().sum(1), electrodes.limit(amplitudes)
    assert 0.55 < doses.max() <= 1
    torch.testing.assert_close(free.limit(limited), limited)
    torch.testing.assert_close(electrodes.limit(limited), limited)
    within = free.deliver(amplitudes).abs().sum(1) <= 1
    torch.testing.assert_close(limited[within], free.limit(amplitudes)[within])
    assert (limited[~within] > 0.02).any(0).all() or within.sum() > 280  # none is always left out


def test_the_gate_holds_every_row_to_the_total_and_tells_its_caller():
    gate = Gate(
        Answering(lambda trial: trial.stimulation), Electrodes(20, (0, 0.2)), Clock(), Limits(total=2)
    )
    stimuli = torch.tensor([[0.2], [0.1], [0.05]], dtype=torch.float64).repeat(1, 20)
    sent = gate.probe(stimuli)
    assert max(sum(row) for row in sent.tolist()) <= 2
    assert sent[:, 0].tolist() == stimuli[:, 0].tolist() == pytest.approx([0.1, 0.1, 0.05])


def test_a_total_that_cannot_be_kept_is_refused_up_front():
    task = Association(np.eye(2), np.eye(2), copies=6, n_neurons=40)
    assert Limits(total=1.2).input_problems(task.inputs) == []
    assert "reach 1.2, beyond limits.total=1" in Limits(total=1).input_problems(task.inputs)[0]
    with pytest.raises(InputError, match="levels is 0"):
        Limits(total=1).narrow(Electrodes(12, (-0.2, 0.2), levels=2))
