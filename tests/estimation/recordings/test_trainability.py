from types import SimpleNamespace

import numpy as np
import pytest

from stimtrain.estimation.recordings.trainability import Proposal
from stimtrain.estimation.recordings.trials import Recordings

# Electrode 0 drives every channel. Each other drives its own, less strongly the higher its number.
REACH = np.vstack([np.full(8, 30), np.diag([0, 28, 26, 24, 22, 20, 18, 16])[1:]])


def proposal(reach=REACH, seconds=0.5, sign=1, unusable=()):
    stimulation = sign * np.eye(len(reach))
    model = SimpleNamespace(predict=lambda sent: (sign * sent) @ reach + 0.5)
    recordings = Recordings(stimulation, model.predict(stimulation), seconds)
    return Proposal(recordings, model, ~np.isin(range(reach.shape[1]), unusable))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_inputs_leave_the_outputs_alone(sign):
    chosen = proposal(sign=sign, unusable=[0])
    assert chosen.overrides == (
        "estimator=twin electrodes=mea electrodes.count=8 "
        "task.input_channels=[1,2,3,4] task.output_channels=[5,6,7]"
    )
    assert chosen.input_counts.tolist() == [28.5, 26.5, 24.5, 22.5] and chosen.too_weak == (0, 0)


def test_the_same_counts_in_a_longer_window_are_too_few_for_the_rule():
    assert proposal().needed / 0.5 == pytest.approx(0.08 * 200, rel=0.05)  # the rule's theta
    assert proposal(seconds=1.6).too_weak == (2, 0) and proposal(seconds=3).too_weak == (4, 4)
    assert np.isnan(proposal(seconds=None).needed)


def test_nothing_is_proposed_if_every_electrode_drives_every_channel():
    assert not proposal(20 + np.eye(6)).overrides
