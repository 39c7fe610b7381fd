import numpy as np
import pytest
import torch
from doubles import simulated
from harness import command

import stimtrain
from stimtrain import Control, InputError, Lookahead, RandomController, TwinEstimator, load_run, train
from stimtrain.estimation.twin import twin
from stimtrain.tasks import control, environment
from stimtrain.tissue.culture import Culture

gymnasium = pytest.importorskip("gymnasium")
spaces = gymnasium.spaces
DENSE = stimtrain.Physics(connection_probability=(0.6, 0.6), initial_weight=0.04)  # which learns soon


class Catch(gymnasium.Env):
    """A ball comes on the left or the right, and the paddle must go there. The middle never helps."""

    observation_space = spaces.Box(-1, 1, (1,))
    action_space = spaces.Discrete(3, start=-1)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self._ball(), {}

    def step(self, action):
        reward = float(action == np.sign(self.place[0]))
        return self._ball(), reward, False, False, {}

    def _ball(self):
        self.place = self.np_random.uniform(0.5, 1, 1).astype(np.float32) * self.np_random.choice([-1, 1])
        return self.place


def follow(observation):
    return int(np.sign(observation[0]))


def catch(**options):
    small = {"max_steps": 20, "episodes": 4, "n_neurons": 40, "min_return": 15, "physics": DENSE}
    return Control(Catch, follow, **small | options)


class Counting:
    """A rig that keeps its weights to itself, and all that it was sent."""

    def __init__(self, tissue):
        self.tissue, self.n_neurons, self.sent = tissue, tissue.n_neurons, []

    def probe(self, stimulation):
        self.sent += [*stimulation]
        return self.tissue.probe(stimulation)

    def stimulate(self, stimulation):
        return self.tissue.stimulate(stimulation)


@pytest.mark.slow
def test_a_tissue_learns_to_play_and_a_program_of_one_s_own_can_use_it(tmp_path):
    task = catch()
    rig = Counting(simulated(task))
    hasty = Lookahead(steps=120, segments=8, review_steps=5, horizon=100)
    result = train(task, rig, controller=hasty, cycles=120, folder=tmp_path)
    assert (result.success, result.judged_on, result.confidence) == (True, "episodes", None)
    assert result.metrics["return_before"] < 12 < 15 <= result.metrics["return"]
    assert result.metrics["teacher_return"] == 20

    run, balls = load_run(tmp_path), np.array([[-0.9], [-0.6], [0.6], [0.9]])
    assert run.task["class_channels"].shape[0] == 3
    assert run.decode(rig.tissue.probe(run.encode(balls))).tolist() == [-1, -1, 1, 1]
    # Each step was one probe of its own state, and took an action whose channels counted the most.
    seen, actions, readings = (
        run.answers[f"after/episode_3/{part}"] for part in ("observations", "actions", "readings")
    )
    assert run.encode(seen).tobytes() in np.array(rig.sent).tobytes()
    spikes = (100 * readings).round().sum(2)
    assert (spikes[range(20), actions] == spikes.max(1)).all()
    assert (tmp_path / "report.html").read_text().count('<animate attributeName="points"') == 2
    assert len(stimtrain.plot.returns(run).lines) == 5


def test_episodes_lie_outside_the_budget_and_random_stimuli_are_no_success(tmp_path):
    def run(minutes):
        task, stored = catch(max_steps=100, min_return=80), {"folder": tmp_path, "report": False}
        return train(
            task, simulated(task), controller=RandomController(), minutes=minutes, resume=True, **stored
        )

    first, result = run(8), run(10)
    played = result.minutes_by_phase["episodes"]
    assert 0 < first.cycles < result.cycles
    assert played == pytest.approx(7 * 100 / 120, rel=0.05)
    assert result.tissue_minutes - played <= 10 < result.tissue_minutes
    assert (result.success, result.learned_at) == (False, None)
    assert "below task.min_return=80" in result.reason


def test_a_rig_s_episodes_stay_outside_the_budget_when_a_finished_run_is_extended(tmp_path):
    task = catch(max_steps=100, min_return=80, n_neurons=20)
    rig, stored = Counting(simulated(task)), {"folder": tmp_path, "report": False, "resume": True}
    first, result = (train(task, rig, controller=RandomController(), minutes=m, **stored) for m in (5, 10))
    assert first.cycles < result.cycles and "return" in result.metrics
    assert result.minutes_by_phase["episodes"] == pytest.approx(11 * 100 / 120, rel=0.05)


def test_a_return_that_random_play_reaches_gets_a_warning(caplog):
    catch()
    assert not caplog.text
    catch(min_return=5)
    assert "Random play would reach task.min_return=5" in caplog.text


@pytest.mark.slow
def test_under_the_twin_plans_outlast_the_episodes_and_upkeep_comes_between_them(monkeypatch):
    monkeypatch.setattr(twin, "MOST_BLOCKS", 2)
    task, estimator = catch(n_neurons=20, upkeep=2, episodes=3), TwinEstimator()
    cells = task.input_output_neurons()
    tissue = Culture(task.naive_network(), task.physics.rule, task_cells=cells, hidden=0, grown=0.3)
    hasty = Lookahead(steps=4, segments=2, review_steps=2)
    result = train(task, tissue, estimator=estimator, controller=hasty, cycles=1)
    assert (result.cycles, result.upkeep_cycles, result.minutes_by_phase["upkeep"]) == (5, 4, 2)
    currents, cycles = estimator.bench.criteria[0].test_probes(estimator.belief())
    assert len(currents) * cycles * 30 == pytest.approx(3 * 20 * 0.5)  # seconds of play


def test_a_tissue_that_fades_in_play_has_not_learned():
    def shortfall(*returns):
        played = {f"after/episode_{k}/rewards": np.array([each]) for k, each in enumerate(returns)}
        return criterion.shortfall(played)

    (criterion,) = catch().criteria()
    assert shortfall(20, 3, 20, 20, 20) is None
    assert "later episodes is 3" in shortfall(20, 20, 20, 3, 3)


def test_the_default_teacher_balances_the_pole_from_starts_that_it_has_not_met():
    teacher, env = environment.registered_teacher("CartPole-v1", 200), gymnasium.make("CartPole-v1")
    for seed in range(5):
        (state, _), steps, has_fallen = env.reset(seed=seed), 0, False
        while steps < 500 and not has_fallen:
            state, _, has_fallen, *_ = env.step(teacher(state))
            steps += 1
        assert steps == 500


def test_the_states_in_use_teach_more_like_all_than_a_random_few_do():
    stimuli = torch.rand(300, 6, generator=torch.Generator().manual_seed(0)) ** 3

    def error(some):
        return (some.T @ some / len(some) - stimuli.T @ stimuli / len(stimuli)).norm()

    assert error(control._herd(stimuli, 20)) < 0.5 * min(map(error, stimuli.split(20)))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("Pendulum-v1",), "actions of Pendulum-v1 are Box.*discrete"),
        (("FrozenLake-v1",), "observations of FrozenLake-v1 are Discrete.*vector"),
        (("CartPool-v1",), "cannot be made"),
        (("os:CartPole-v1",), "names a module"),
        ((3,), "must be a Gymnasium environment"),
        ((Catch, "follow"), "must be a function"),
        ((Catch, lambda _: 2), r"one of the actions \[-1, 0, 1\]"),
        ((Catch, lambda seen: -follow(seen)), "no better than random"),
    ],
)
def test_what_cannot_be_played_is_refused_by_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Control(*arguments, max_steps=10)


def test_the_command_takes_an_environment_and_a_teacher_of_one_s_own(tmp_path):
    own = [f"+task.env._target_={__name__}.Catch", f"+task.teacher._target_={__name__}.follow"]
    small = ["task.max_steps=10", "task.episodes=2", "n_neurons=30", "controller=random", "cycles=1"]
    assert command("task=control", *own, *small, "report=false", f"hydra.run.dir={tmp_path}") == 0
    assert load_run(tmp_path).result["metrics"]["teacher_return"] == 10
