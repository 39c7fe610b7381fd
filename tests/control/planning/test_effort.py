import threading

import numpy as np
import pytest
from stimtrain.control.planning.horizon import HorizonSearch

from stimtrain import Association, Electrodes, InputError, Noise, RateTissue, Structure, train
from stimtrain.control import lookahead
from stimtrain.control.planning import effort as efforts
from stimtrain.control.planning.descent import Descent
from stimtrain.control.planning.settings import EffortSettings, HorizonSettings, Settings
from stimtrain.estimation.base import Bench
from stimtrain.model.activation import Activation
from stimtrain.tasks.base import Physics

TASK = Structure(0.04 * np.kron(np.eye(2), np.ones((4, 4))))


def run(kind=RateTissue, horizon=40, tuning=None, hopeless=0.15, **options):
    effort = EffortSettings(**{"starts": 2, "steps_a_cycle": 12} | (tuning or {}))
    settings = Settings(effort=effort, horizon=HorizonSettings(hopeless_loss=hopeless))
    controller = lookahead.Lookahead(horizon, search_rounds=0, segments=8, steps=60, settings=settings)
    tissue = kind(TASK.naive_network(), TASK.physics.rule)
    return train(TASK, tissue, controller=controller, report=False, **options)


def test_an_unknown_effort_is_refused():
    with pytest.raises(InputError, match="effort must be quick or thorough"):
        run(effort="slow")


def test_a_thorough_run_shortens_its_plan_on_the_way():
    result = run(horizon=100, effort="thorough")
    cycles, left = result.scalars["control/planned_cycles"]
    ends = (cycles + left)[cycles > 0]
    assert result.success
    assert ends[-1] < ends[0] - 10


@pytest.mark.parametrize(
    ("effort", "noise", "saturation", "is_less"),
    [
        ("thorough", Noise(), 1.0, True),
        ("quick", Noise(), 1.0, False),
        ("thorough", Noise(recording=1e-4), 1.0, False),
        ("thorough", Noise(), 2.0, True),
    ],
)
def test_slack_is_given_up_only_by_a_thorough_run_on_exact_recordings(effort, noise, saturation, is_less):
    slacks = set()

    class Watched(Association):
        def objective(self):
            slacks.add(self.slack)
            return super().objective()

    task = Watched([[1]], [[1]], n_neurons=20, physics=Physics(activation=Activation(saturation=saturation)))
    controller = lookahead.Lookahead(segments=2, steps=2, search_rounds=0)
    tissue = RateTissue(task.naive_network(), task.physics.rule, noise=noise)
    train(task, tissue, controller=controller, noise=noise, effort=effort, cycles=1, report=False)
    assert (min(slacks) < 1) == is_less
    assert task.slack == 1


@pytest.mark.parametrize(("found", "works", "followed"), [(50, True, 50), (50, False, 100), (120, True, 100)])
def test_halving_s_plan_is_followed_only_if_it_works_and_is_shorter(monkeypatch, found, works, followed):
    horizons = []

    def halving(search, cycles, rounds):
        horizons.append(cycles)
        return search.descent(search.random_plan(found, strong=False), 0), works

    monkeypatch.setattr(efforts, "halving_search", halving)
    monkeypatch.setattr(Descent, "works", lambda *_: True)
    electrodes, rule = Electrodes(8, TASK.physics.stimulation_range), TASK.physics.rule
    bench = Bench(TASK, rule, electrodes, Noise(), None, np.random.default_rng(0), effort="thorough")
    search = HorizonSearch(Descent(bench, TASK.naive_network(), rule), 1000, 8, 2)
    assert efforts.find_plan(search, 100, 0, is_first=True)[0].plan.cycles == followed
    efforts.find_plan(search, 100, 0, is_first=False)
    assert horizons == [87]


def test_planning_goes_on_during_the_stimulus_and_its_timing_changes_nothing(monkeypatch):
    improve, held, improved = lookahead.improve, threading.Semaphore(0), threading.Semaphore(0)

    def once_held(*arguments):
        assert held.acquire(timeout=60)
        outcome = improve(*arguments)
        improved.release()
        return outcome

    class Slow(RateTissue):
        waits = 5

        def stimulate(self, stimulation):
            assert threading.current_thread() is threading.main_thread()
            held.release()
            self.waits -= 1
            assert self.waits < 0 or improved.acquire(timeout=60)
            return super().stimulate(stimulation)

    instant = run(effort="thorough", cycles=8)
    monkeypatch.setattr(lookahead, "improve", once_held)
    np.testing.assert_array_equal(run(Slow, effort="thorough", cycles=8).stimulation, instant.stimulation)


def test_an_error_on_the_planners_thread_ends_the_run(monkeypatch):
    monkeypatch.setattr(lookahead, "improve", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(effort="thorough", cycles=3)


@pytest.mark.parametrize(("hopeless", "first_plan"), [(1.0, 20), (1e-6, 40)])
def test_a_large_network_starts_on_a_rough_plan_unless_that_is_far_off(hopeless, first_plan):
    result = run(tuning={"large_from": 4, "usual_size": 2}, hopeless=hopeless, cycles=40)
    assert result.scalars["control/planned_cycles"][1][0] == pytest.approx(first_plan - 1, abs=1)
