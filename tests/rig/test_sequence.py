"""The trial whose rows follow each other with no rest, from the gate to the clients and the exports."""

import numpy as np
import own_rig
import pytest
import rig_client
import torch
from doubles import Drive
from scipy.integrate import solve_ivp

from stimtrain import (
    Activation,
    Clock,
    ClosedLoop,
    Electrodes,
    HebbianRule,
    InputError,
    Limits,
    Memory,
    Network,
    RateTissue,
    TissueError,
    load_run,
    train,
)
from stimtrain.files.protocol import export_protocol
from stimtrain.rig.gate import Gate, OutOfTime
from stimtrain.rig.journal import Journal
from stimtrain.tissue.culture import Culture

PLAIN = {"opsin": 0, "deaf": 0, "crosstalk": 0, "hidden": 0, "counting": False, "restless": False}
CUES = np.array([[0.2, 0, 0], [0, 0, 0], [0, 0.2, 0], [0, 0, 0]])


def flip_flop():
    """Two cells that excite themselves, and a third through which they inhibit each other."""
    weights = torch.tensor([[1.6, 0, -0.6], [0, 1.6, -0.6], [0.8, 0.8, 0]], dtype=torch.float64)
    return Network(weights, (weights != 0).double(), torch.tensor([1.0, 1, -1]))


def integrated(network, rows):
    state, means = np.zeros(3), []
    for row in rows:

        def change(time, both, row=row):
            target = Activation()(torch.tensor(network.weights.numpy() @ both[:3] + row)).numpy()
            return np.r_[(target - both[:3]) / 0.02, both[:3] / 0.5]

        end = solve_ivp(change, (0, 0.5), np.r_[state, 0, 0, 0], rtol=1e-7, atol=1e-9).y[:, -1]
        state = end[:3]
        means.append(end[3:])
    return np.array(means)


@pytest.mark.parametrize("kind", ["rate", "culture"])
def test_a_simulator_carries_its_rates_from_row_to_row_as_an_ode_solver_does(kind):
    network = flip_flop()
    make = RateTissue if kind == "rate" else lambda *parts: Culture(*parts, cells=0, **PLAIN)
    tissue, expected = make(network, HebbianRule()), integrated(network, CUES)
    assert expected[1, 0] > 0.1 > 0.01 > expected[1, 1] and expected[3, 1] > 0.1 > 0.01 > expected[3, 0]
    for _ in range(2):  # each starts from rest
        np.testing.assert_allclose(tissue.sequence(CUES), expected, atol=0.004)
    np.testing.assert_array_equal(*tissue.probe(CUES)[[1, 3]])


def test_a_culture_s_true_sequence_is_what_it_records_and_only_the_latter_teaches():
    culture = Culture(flip_flop(), HebbianRule(), **PLAIN | {"restless": True, "hidden": 2})
    before, true = culture.true_weights(), culture.true_sequence(CUES)
    np.testing.assert_array_equal(culture.true_weights(), before)
    np.testing.assert_allclose(culture.sequence(CUES), true)
    assert not np.array_equal(culture.true_weights(), before)


def test_spiking_neurons_keep_an_item_in_a_sequence():
    pytest.importorskip("brian2")
    from stimtrain.tissue.spiking import SpikingTissue

    rates = SpikingTissue(flip_flop(), HebbianRule(), window=0.5, settling=0.5).sequence(CUES)
    assert rates[[1, 3], :2].argmax(1).tolist() == [0, 1] and rates[[1, 3], :2].max(1).min() > 0.1


class Counting:
    n_neurons = 3

    def __init__(self):
        self.sequences = []

    def probe(self, stimulation):
        return np.zeros((len(stimulation), 3))

    def stimulate(self, stimulation):
        return np.zeros(3)

    def sequence(self, stimulation):
        self.sequences.append(stimulation)
        return stimulation.cumsum(0)


def test_the_gate_limits_times_and_journals_a_sequence(tmp_path):
    def gate():
        parts = Electrodes(3, (0, 0.2)), Clock(settling_seconds=0.1), Limits(max=0.1)
        opened = Gate(rig, *parts, minutes=0.15, journal=Journal(tmp_path / "journal.bin", 3))
        opened.open()
        return opened

    rig = Counting()
    first = gate()
    rates = first.sequence(torch.tensor(CUES))
    np.testing.assert_array_equal(rig.sequences, [CUES / 2])
    np.testing.assert_array_equal(rates, CUES.cumsum(0) / 2)
    with pytest.raises(OutOfTime):
        first.sequence(torch.tensor(CUES))
    resumed = gate()
    blanks, stored = resumed.earlier
    assert (blanks.kind, stored.kind, stored.seconds, len(rig.sequences)) == ("probe", "sequence", 0.6, 1)
    np.testing.assert_array_equal(stored.rates, rates)
    assert resumed.cycles == 0 and resumed.seconds == first.seconds == pytest.approx((8 + 4) * 0.6)


def test_a_high_rate_in_a_sequence_is_quieted_and_a_flat_answer_refused():
    gate = Gate(rig := Counting(), Electrodes(3, (0, 0.2)), Clock(), Limits(rate=0.1))
    gate.sequence(torch.tensor(CUES))
    assert gate.quietings == 1
    rig.sequence = lambda stimulation: stimulation[0]
    with pytest.raises(TissueError, match=r"sequence\(\) returned rates of shape \(3,\); expected \(4, 3\)"):
        gate.sequence(torch.tensor(CUES))


def small_memory():
    return Memory(2, delay=0.5, n_neurons=12)


def test_only_a_task_in_time_refuses_a_rig_without_the_method_and_before_any_probe():
    class Old:
        n_neurons = 12
        probe = stimulate = pytest.fail

    with pytest.raises(InputError, match=r"memory is a task in time, and Old has no method sequence\(\)"):
        train(small_memory(), Old())


def test_ask_and_tell_gives_the_same_trials_as_a_rig_s_methods_and_all_are_exported(tmp_path):
    options = {"cycles": 1, "report": False}
    train(small_memory(), own_rig.Rig(12), controller=Drive(), folder=tmp_path / "called", **options)
    rig = own_rig.Rig(12)
    with ClosedLoop(small_memory(), controller=Drive(), folder=tmp_path / "asked", **options) as loop:
        while trial := loop.ask():
            sent = trial.stimulation[0] if trial.kind == "stimulate" else trial.stimulation
            loop.tell(trial, getattr(rig, trial.kind)(sent))
    called, asked = (load_run(tmp_path / name).trials() for name in ("called", "asked"))
    np.testing.assert_equal(*([(t.kind, t.stimulation, t.rates) for t in run] for run in (called, asked)))
    assert loop.result.tissue_seconds == sum(trial.duration for trial in asked)

    pynwb = pytest.importorskip("pynwb")
    sequences = [trial for trial in asked if trial.kind == "sequence"]
    with pynwb.NWBHDF5IO(export_protocol(tmp_path / "asked", tmp_path / "run.nwb")) as file:
        nwb = file.read()
        table, series = nwb.intervals["sequences"].to_dataframe(), nwb.acquisition["sequence_rates"]
        rates = series.data[:][np.searchsorted(series.timestamps[:], table.start_time + 0.01) - 1]
    np.testing.assert_array_equal(rates, np.vstack([trial.rates for trial in sequences]))
    assert table.trial.tolist() == [trial.number for trial in sequences for _ in trial.rates]
    assert len(sequences) == 4
    assert table.stop_time.max() == loop.result.tissue_seconds


def test_the_python_client_starts_a_sequence_from_rest_and_then_goes_straight_on(tmp_path, monkeypatch):
    trial = {"status": "trial", "id": 0, "kind": "sequence", "stimulation": CUES.tolist(), "seconds": 0.5}
    replies, answers = [trial, trial, {"status": "done", "success": False}], []
    monkeypatch.setattr(rig_client, "WEIGHTS", flip_flop().weights.tolist())
    monkeypatch.setattr(
        rig_client, "request", lambda rig, path, body=None: answers.append(body) if body else replies.pop(0)
    )
    (tmp_path / "rig.json").write_text("{}")
    rig_client.run(tmp_path / "rig.json")
    assert answers[0]["rates"] == answers[1]["rates"]
    assert np.array(answers[0]["rates"])[[1, 3], :2].argmax(1).tolist() == [0, 1]
