import re

from stimtrain import Association, train
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.tissue.culture import Culture


def test_the_proposed_channels_can_be_pasted_and_bring_the_task_within_reach():
    def calibrate(**channels):
        task = Association([[1, 0], [0, 1]], [[1, 0], [0, 1]], n_neurons=20, **channels)
        tissue = Culture(task.naive_network(), task.physics.rule, opsin=0, deaf=0, cells=0, hidden=0)
        tissue.calibration.reach[[12, 17]] = 0
        return train(task, tissue, estimator=TwinEstimator(), cycles=1)

    result = calibrate(input_channels=[9, 12], output_channels=[17, 3])
    assert result.cycles == 0
    assert "input channel 12" in result.reason and "output channel 17" in result.reason
    proposed = dict(re.findall(r"task\.(\w+)=\[(.*?)\]", result.reason))
    assert proposed["input_channels"].startswith("9,") and proposed["output_channels"].endswith(",3")
    assert calibrate(**proposed).cycles == 1
