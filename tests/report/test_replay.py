import numpy as np
import pytest
from scipy.integrate import solve_ivp

from stimtrain.report.replay import Replay
from stimtrain.runs.stored_run import load_run


def test_responses_are_where_the_dynamics_end(digits_run):
    run = load_run(digits_run)

    def velocity(_, rates):
        drive = np.logaddexp(0, 250 * (run.weights @ rates + run.task["inputs"][2])) / 250
        return drive / (1 + drive) - rates

    replay = Replay(run)
    expected = solve_ivp(velocity, (0, 100), np.zeros(40), rtol=1e-8, atol=1e-10).y[:, -1]
    assert replay.bulk_rates[-1, 2] == pytest.approx(expected[30:], abs=1e-5)
    assert replay.unsettled == 0


def test_a_response_that_oscillates_is_counted(digits_run):
    replay = Replay(load_run(digits_run))
    replay.settle(np.array([[4.0, -6.0], [5.0, 0.0]]), np.array([[0.1, -0.5]]))
    assert replay.unsettled == 1


def test_populations_cover_each_neuron_once(digits_run):
    populations = Replay(load_run(digits_run)).populations()
    assert {name: members.tolist() for name, members in populations.items()} == {
        "input": list(range(15)),
        "output": list(range(15, 30)),
        "bulk E": [30, 31],
        "bulk I": list(range(32, 40)),
    }


def test_a_long_upkeep_does_not_crowd_out_the_training(digits_run):
    run = load_run(digits_run)
    run.result |= {"cycles": 1200, "upkeep_cycles": 1000}
    run.snapshot_cycles = np.arange(0, 1201, 25)
    replay = Replay(run)
    assert replay.run.snapshot_cycles[replay.stages(4)].tolist() == [0, 100, 200, 1200]
