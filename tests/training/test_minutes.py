import numpy as np
import pytest
from doubles import Dish, Grow, Regression, Watched, simulated
from harness import curves, grow

from stimtrain import Association, Clock, Structure, TissueError, load_run, train
from stimtrain.control.random import RandomController

SURVEY = 12 * 0.5 / 60  # Regression's probes of six neurons


class Calibrating(Regression):
    def survey(self):
        with self.bench.phase("calibration"):
            self._fit()
            self._fit()
        super().survey()


def test_every_minute_of_a_rig_is_counted_under_its_purpose(tmp_path):
    rig = Watched(simulated(Grow()))
    result = grow(rig, estimator=Calibrating(), upkeep=3, folder=tmp_path)
    spent = load_run(tmp_path).result["minutes_by_phase"]
    expected = {"calibration": 2 * SURVEY, "survey": SURVEY, "training": result.learned_at / 2}
    expected |= {"tracking": result.cycles * SURVEY, "upkeep": 1.5}
    assert spent.keys() - expected.keys() == {"watch", "confirmation"}
    assert {phase: spent[phase] for phase in expected} == pytest.approx(expected)
    assert sum(spent.values()) == pytest.approx(rig.seconds() / 60)
    logged = {tag.removeprefix("minutes/"): value for tag, _, value in curves(tmp_path) if "minutes/" in tag}
    assert logged == pytest.approx(
        spent | {"confirmation": spent["confirmation"] / 2}
    )  # the last test is later


def test_probes_that_confirm_the_task_are_counted_apart():
    task = Association([[1]], [[1]], copies=1, n_neurons=7)
    task.marks = (0.001, 0.01)  # which a resting output passes
    rig = Watched(simulated(task))
    result = train(task, rig, controller=RandomController(), estimator=Regression(), cycles=0)
    spent = result.minutes_by_phase
    assert spent["survey"] == pytest.approx(14 * 0.5 / 60)
    assert spent["confirmation"] == pytest.approx(rig.seconds() / 60 - spent["survey"] - spent["watch"])


def test_the_minutes_of_all_sittings_add_up(tmp_path):
    dish = Dish(fault="raise")
    with pytest.raises(TissueError):
        grow(dish, folder=tmp_path, cycles=5)
    result = grow(dish, folder=tmp_path, cycles=5, resume=True)
    assert {
        phase: spent for phase, spent in result.minutes_by_phase.items() if phase != "watch"
    } == pytest.approx(
        {"survey": 2 * SURVEY, "training": result.cycles / 2, "tracking": (result.cycles - 1) * SURVEY}
    )


def test_time_that_only_the_journal_knows_of_is_unlabelled(tmp_path):
    dish, options = Dish(), {"folder": tmp_path, "resume": True, "stop_when_learned": False}
    before = grow(dish, cycles=1, **options).tissue_minutes
    early = (tmp_path / "checkpoint.pt").read_bytes()
    after = grow(dish, cycles=3, **options).tissue_minutes
    (tmp_path / "checkpoint.pt").write_bytes(early)
    result = grow(dish, cycles=4, **options)
    assert result.minutes_by_phase["unlabelled"] == pytest.approx(after - before) and after > before + 1
    assert sum(result.minutes_by_phase.values()) == pytest.approx(result.tissue_minutes)


def test_a_stimulus_teaches_by_its_seconds_and_the_default_budget_has_as_many():
    short, long = (grow(simulated(Grow()), clock=Clock(cycle_seconds=each)) for each in (6, 30))
    assert short.success and long.success and short.budget == 5 * long.budget
    assert short.minutes_by_phase["training"] == pytest.approx(long.minutes_by_phase["training"], abs=0.5)


@pytest.mark.slow
def test_a_planned_task_takes_about_the_same_seconds_however_they_are_cut_into_cycles():
    task = Structure(0.04 * np.kron(np.eye(2), np.ones((2, 2))))
    results = [
        train(task, simulated(task, 100), clock=Clock(cycle_seconds=each), seed=100) for each in (10, 30)
    ]
    short, long = (result.minutes_by_phase["training"] for result in results)
    assert all(result.success for result in results)
    assert 2 / 3 < short / long < 3 / 2  # plans scatter, but going by cycles would make it a third
