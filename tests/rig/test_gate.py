import numpy as np
import pytest
import torch
from doubles import Answering, Dish, Grow, Regression, Watched
from harness import grow

from stimtrain import Clock, Electrodes, Limits, TissueError, load_run
from stimtrain.rig.gate import Gate

LIMITS = Limits(min=-0.1, rate=0.5)


class Seizing(Dish):
    """From its third cycle on it fires at 0.9, until it is inhibited by a trial of the kind `ended_by`."""

    def __init__(self, ended_by):
        super().__init__()
        self.ended_by, self.is_seizing = ended_by, False

    def probe(self, stimulation):
        return self._read("probe", stimulation, super().probe(stimulation))

    def stimulate(self, stimulation):
        self.is_seizing |= len(self.received) == 2
        return self._read("stimulate", stimulation, super().stimulate(stimulation))

    def _read(self, kind, stimulation, rates):
        self.is_seizing &= not (kind == self.ended_by and stimulation.max() < 0)
        return np.full_like(rates, 0.9) if self.is_seizing else rates


def after_the_seizure(rig):
    """The kind and the highest amplitude of each later call."""
    first = next(k for k, (*_, rates) in enumerate(rig.calls) if rates.max() > 0.5)
    return [(kind, sent.max()) for kind, sent, _ in rig.calls[first + 1 :]]


@pytest.mark.parametrize(
    ("ended_by", "quieting"),
    [
        ("probe", [("probe", -0.1), ("probe", 0)]),
        ("stimulate", [("probe", -0.1), ("probe", 0), ("stimulate", -0.1), ("probe", 0)]),
    ],
)
def test_a_tissue_above_the_limit_is_quieted_at_once_and_training_goes_on(tmp_path, ended_by, quieting):
    told = []

    class Listening(Regression):
        def update(self, stimulation, rates):
            told.append(stimulation.numpy())
            super().update(stimulation, rates)

    rig = Watched(Seizing(ended_by))
    result = grow(rig, estimator=Listening(), limits=LIMITS, folder=tmp_path, report=True)
    later = after_the_seizure(rig)
    assert later[: len(quieting)] == quieting
    assert later[len(quieting) + 1][1] > 0  # after the check of the activity at rest
    assert (result.success, result.quietings, result.tissue_seconds) == (True, 1, rig.seconds())
    np.testing.assert_array_equal(told, [sent[0] for kind, sent, _ in rig.calls if kind == "stimulate"])
    np.testing.assert_equal(
        [(t.kind, t.stimulation, t.rates) for t in load_run(tmp_path).trials()], rig.calls
    )
    assert "quiet" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("minutes", [None, 3.01])
def test_a_tissue_that_stays_above_the_limit_stops_the_run_within_its_budget(tmp_path, minutes):
    rig = Watched(Seizing(ended_by=None))
    with pytest.raises(TissueError, match=r"could not be quieted.*read 0\.9, above limits\.rate=0\.5"):
        grow(rig, limits=LIMITS, minutes=minutes, folder=tmp_path)
    assert [amplitude for _, amplitude in after_the_seizure(rig)] == [-0.1, 0] * 3
    assert load_run(tmp_path).result["tissue_seconds"] == rig.seconds() <= 60 * 3.01
    assert "could not be quieted" in load_run(tmp_path).result["error"]


def test_time_for_quieting_is_kept_back_from_the_budget():
    result = grow(Seizing(ended_by=None), limits=LIMITS, minutes=2.5)  # enough to start the seizure only
    assert (result.cycles, result.quietings) == (2, 0)


def test_listeners_hear_what_was_really_sent_and_can_excuse_a_stuck_channel():
    gate = Gate(
        Answering(lambda trial: trial.stimulation + np.array([0, 0.9])),
        Electrodes(2, (0, 0.2)),
        Clock(),
        Limits(0, 0.2, 0.5),
    )
    heard = []
    gate.listeners += [heard.append, lambda trial: gate.bad_channels.put(1, True)]
    gate.probe(torch.tensor([[0.5, -1.0]]))
    gate.stimulate(torch.zeros(2))
    assert [(t.kind, t.stimulation.tolist(), t.rates.tolist()) for t in heard[1:]] == [
        ("probe", [[0.2, 0]], [[0.2, 0.9]]),
        ("stimulate", [[0, 0]], [[0, 0.9]]),
    ]


def test_a_stimulus_of_the_wrong_size_is_neither_sent_nor_counted():
    rig = Watched(Dish())
    gate = Gate(rig, Electrodes(6, Grow().physics.stimulation_range), Clock(), Limits())
    with pytest.raises(ValueError, match="needs 6 numbers"):
        gate.probe(torch.zeros(2, 5))
    assert (rig.calls, gate.seconds) == ([], 0)
