import threading
import time

import numpy as np
import pytest
from doubles import Dish, Drive, Grow, Regression
from harness import assert_same_run, grow

from stimtrain import ClosedLoop, InputError, TissueError, load_run


def closed_loop(**options):
    return ClosedLoop(Grow(), **{"controller": Drive(), "estimator": Regression(), "report": False} | options)


def perform(dish, trial):
    if trial.kind == "probe":
        return dish.probe(trial.stimulation)
    return dish.stimulate(trial.stimulation[0])[None]


def answer(loop, dish, count=1):
    """A run begins with blank probes, and then the survey."""
    for _ in range(count):
        loop.tell(trial := loop.ask(), perform(dish, trial))


@pytest.fixture(autouse=True)
def _no_thread_is_left():
    before = set(threading.enumerate())
    yield
    assert set(threading.enumerate()) <= before


def test_the_same_answers_give_the_same_run_as_train(tmp_path):
    dish = Dish()
    with closed_loop(folder=tmp_path / "asked", limits={"max": 0.19}) as loop:
        while trial := loop.ask():
            rates = perform(dish, trial)
            trial.stimulation[:] *= 500  # a rig may convert its units in place
            loop.tell(trial, rates)
        assert loop.ask() is None
    trained = grow(Dish(), folder=tmp_path / "trained", limits={"max": 0.19})
    assert loop.result.success == trained.success
    assert loop.result.cycles > 3
    assert_same_run(tmp_path / "asked", tmp_path / "trained")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rates: rates[1:], r"shape \(11, 6\); expected \(12, 6\)"),
        (lambda rates: rates * np.nan, "NaN"),
        (lambda rates: "ok", "str, not an array"),
        (lambda rates: rates * 200, "no rate: give hertz divided by"),
        (lambda rates: rates - 1, "row 0, channel 0, which is no rate"),
    ],
)
def test_a_wrong_answer_raises_and_leaves_the_trial_open(spoil, cause):
    with closed_loop() as loop:
        answer(loop, Dish())
        trial = loop.ask()
        rates = perform(Dish(), trial)
        with pytest.raises(ValueError, match=cause):
            loop.tell(trial, spoil(rates))
        assert loop.ask().number == trial.number
        loop.tell(trial, rates)
        loop.tell(trial, rates)
        with pytest.raises(ValueError, match="already has another answer"):
            loop.tell(trial, rates / 2)
        assert loop.ask().number == trial.number + 1


def test_leaving_early_saves_the_run_with_no_trial_that_was_not_asked_for(tmp_path):
    dish = Dish()
    with closed_loop(folder=tmp_path) as loop:
        answer(loop, dish, 4)  # up to the first cycle's probes
        time.sleep(0.3)  # by now the next cycle is planned
    run = load_run(tmp_path)
    assert (loop.result.status, run.result["status"], run.result["cycles"]) == ("interrupted",) * 2 + (1,)
    assert [trial.rates is not None for trial in run.trials()] == [True] * 4


def test_a_trial_that_was_left_open_comes_first_on_resuming_and_counts_once(tmp_path):
    dish = Dish()
    with pytest.raises(OSError, match="laser"), closed_loop(folder=tmp_path) as loop:
        while (left := loop.ask()).kind == "probe":
            loop.tell(left, perform(dish, left))
        raise OSError("the laser is off")
    estimator, recalled = Regression(), []
    estimator.recall = recalled.extend
    with closed_loop(folder=tmp_path, resume=True, estimator=estimator) as loop:
        assert loop.ask().number == left.number
        while trial := loop.ask():
            loop.tell(trial, perform(dish, trial))
    run = load_run(tmp_path)
    np.testing.assert_equal(recalled[left.number].rates[0], run.rates[0])
    np.testing.assert_equal(run.stimulation[0], left.stimulation[0])
    np.testing.assert_equal(run.stimulation, dish.received)
    assert np.isfinite(run.rates).all()
    with closed_loop(folder=tmp_path, resume=True) as again:
        assert (again.ask(), again.result.cycles) == (None, len(dish.received))


@pytest.mark.parametrize(("bursts", "quietings"), [(False, 0), (True, 1)])
def test_the_collected_answer_is_held_to_the_limit_but_a_stuck_channel_is_excused(
    tmp_path, bursts, quietings
):
    dish, options = Dish(), {"folder": tmp_path, "limits": {"rate": 0.5}, "resume": True}
    stuck = np.arange(6) == 5 if not bursts else np.zeros(6, bool)
    with closed_loop(**options) as loop:
        while (trial := loop.ask()).kind == "probe":
            loop.tell(trial, np.where(stuck, 0.9, perform(dish, trial)))
    with closed_loop(**options) as loop:
        loop.tell(loop.ask(), np.where(stuck | bursts, 0.9, perform(dish, trial)))
        loop.ask()
    assert loop.result.quietings == quietings
    assert ("quieting" in loop.result.minutes_by_phase) == bool(quietings)


def test_closing_drops_a_long_computation():
    class Pondering(Drive):
        def plan(self, estimate, rule, cycles_left):
            for step in range(3000):
                self.bench.progress("planning", step, 3000)
                time.sleep(0.01)
            raise AssertionError("it planned to the end")

    with closed_loop(controller=Pondering()) as loop:
        answer(loop, Dish(), 2)
    assert loop.result.status == "interrupted"


def test_errors_reach_the_rigs_own_thread(tmp_path):
    with pytest.raises(InputError, match="cycles must be"):
        closed_loop(cycles=-1)
    loop = closed_loop(folder=tmp_path, limits={"rate": 0.5})
    with pytest.raises(TissueError, match="could not be quieted"), loop:
        while trial := loop.ask():
            loop.tell(trial, np.random.default_rng(trial.number).uniform(0.8, 0.9, trial.stimulation.shape))
    assert loop.result.status == load_run(tmp_path).result["status"] == "failed"
