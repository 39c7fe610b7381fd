"""Control: the tissue learns a teacher's choices, and then plays an environment by itself."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.model.belief import Belief
from stimtrain.model.fixed_point import ROUGH
from stimtrain.model.rollout import trajectory
from stimtrain.randomness import stream
from stimtrain.ranges import Count, Number, PositiveCount, Share, checked
from stimtrain.tasks.accuracy import Accuracy
from stimtrain.tasks.base import Physics
from stimtrain.tasks.channels import AMPLITUDE, ChannelList
from stimtrain.tasks.classification import Classification
from stimtrain.tasks.criterion import Criterion, probes_teach
from stimtrain.tasks.environment import Environment, Episode, find_teacher, registered_teacher
from stimtrain.tasks.rows import SAMPLE
from stimtrain.tasks.sequential import Recorder
from stimtrain.tasks.votes import highest

log = logging.getLogger(__name__)

REHEARSED = 40  # episodes of each player that stands in for the tissue
SLIPS, LEARNED_SLIPS = 0.5, 0.2  # the share of random actions of a player to train on, and of a trained one
GOAL = 0.9  # of the way from random play to the teacher's return
BEFORE = 3  # episodes of the untrained tissue; few, since they teach, and a poor player's may be long
IN_USE = 24  # states that stand for all that are met in play


class Control(Classification):
    """A classification of the states that a fallible player meets, by the teacher's action in each.

    It is learned if the median return of the tissue's own episodes passes, and that of their later half.

    Args:
        env: a Gymnasium environment with a vector of observations and discrete actions: its registered id,
            itself, or a function that makes it.
        teacher: maps an observation to an action. By default a linear one is found on the environment.
        episodes: that the trained tissue plays, with one probe a step.
        max_steps: of an episode; by default the environment's own limit, or else 1,000.
        min_return: the return that passes; by default 90% of the way from random play's to the teacher's.
        upkeep: cycles of training between two episodes, if playing teaches and the budget has room.
        accuracy: the agreement with the teacher at which training ends. See `Classification` for the rest.

    Attributes:
        in_use: [states, electrodes], stimuli that in turn teach about as much as playing does.
        steps: that the episodes are expected to take in all.
    """

    FACTORY_ARGUMENTS: ClassVar = ("teacher",)  # a configuration passes these uncalled
    name = "control"

    @checked("task")
    def __init__(
        self,
        env: Any = "CartPole-v1",
        teacher: Callable[[np.ndarray], Any] | None = None,
        *,
        episodes: PositiveCount = 10,
        max_steps: PositiveCount | None = None,
        min_return: Number | None = None,
        upkeep: Count = 6,
        accuracy: Share = 0.8,
        encoding: str = "tuning",
        amplitude: float = AMPLITUDE,
        input_channels: ChannelList = None,
        output_channels: ChannelList = None,
        n_neurons: int | None = None,
        n_electrodes: int | None = None,
        physics: Physics | None = None,
    ) -> None:
        if teacher is not None and not callable(teacher):
            raise InputError("task.teacher must be a function, as in +task.teacher._target_=module.function")
        self.env = world = Environment(env, max_steps)
        if teacher is not None:
            policy = world.policy(teacher)
        else:
            policy = registered_teacher(env, max_steps) if isinstance(env, str) else find_teacher(world)
        rng, self.episodes, self.upkeep = stream(0, "players"), episodes, upkeep

        def rehearse(slips: float, is_biased: bool = False) -> list[Episode]:
            biases = rng.dirichlet([2] * len(world.actions), REHEARSED)
            return [world.play(policy, rng, slips, odds if is_biased else None) for odds in biases]

        taught, random = ([episode.rewards.sum() for episode in rehearse(slips)] for slips in (0, 1))
        self.teacher_return, self.random_return = float(np.median(taught)), float(np.median(random))
        if min_return is None and self.teacher_return <= np.quantile(random, 0.75):
            raise InputError(
                f"the teacher's return on {world.name} is {self.teacher_return:g}, no better than random "
                f"play's {self.random_return:g}: give a better task.teacher, or a task.min_return"
            )
        gain = self.teacher_return - self.random_return
        self.min_return = self.random_return + GOAL * gain if min_return is None else float(min_return)
        if self.min_return <= self.random_return:
            log.warning("Random play would reach task.min_return=%g. Ask for more.", self.min_return)

        learned = rehearse(LEARNED_SLIPS, is_biased=True)
        states = _states(rehearse(SLIPS, is_biased=True), rng)
        actions = [world.actions[policy(state)] for state in states]
        if len(set(actions)) < 2:
            raise InputError(f"the teacher always takes action {actions[0]}, so there is nothing to learn")
        super().__init__(
            states,
            actions,
            test_share=0,
            accuracy=accuracy,
            encoding=encoding,
            amplitude=amplitude,
            input_channels=input_channels,
            output_channels=output_channels,
            n_neurons=n_neurons,
            n_electrodes=n_electrodes,
            physics=physics,
        )
        self.steps = round(episodes * np.mean([len(episode.actions) for episode in learned]))
        self.in_use = _herd(self.encode(_states(learned, rng)), IN_USE)

    def _classes_of(self, labels: list[Any]) -> list[Any]:
        """An action that the teacher never takes has channels too."""
        return self.env.actions

    def criteria(self) -> list[Criterion[Any]]:
        return [Play(self)]

    def describe(self) -> dict[str, Any]:
        returns = {name: getattr(self, name) for name in ("min_return", "teacher_return", "random_return")}
        return super().describe() | {"kind": "control", "env": self.env.name} | returns


class Play(Accuracy):
    """Plans for choices that still agree with the teacher's after the plasticity of playing."""

    test_name = "recorded episodes"
    whole: Control

    def upkeep(self, belief: Belief) -> int:
        return self.whole.upkeep * probes_teach(belief)

    def test_probes(self, belief: Belief) -> tuple[Tensor, float]:
        if not (cycles := self._cycles_in_use(belief)):
            return super().test_probes(belief)
        return belief.currents(self.whole.in_use.to(belief.network.weights)), cycles

    def doubt(self, belief: Belief, z: float) -> str | None:
        if z and (cycles := self._cycles_in_use(belief)):
            stimuli = self.whole.in_use.to(belief.network.weights)
            *_, last = trajectory(belief.network.with_solver(ROUGH), belief.rule, stimuli, [cycles] * IN_USE)
            if not self.passes(belief, last.weights):
                return "the estimate passes, but is not forecast to last through the episodes"
        return super().doubt(belief, z)

    def _cycles_in_use(self, belief: Belief) -> float:
        """Return for how long each of the states `in_use` teaches."""
        return self.whole.steps / IN_USE * self.probing.cycles * (probes_teach(belief) and not self.is_kept)

    def episode_count(self, name: str) -> int:
        return self.whole.episodes if name == "after" else min(BEFORE, self.whole.episodes)

    def play(self, recorder: Recorder, name: str) -> dict[str, np.ndarray]:
        task, belief, rng, readings = self.whole, recorder.belief(), recorder.rng, []

        def choose(observation: np.ndarray) -> int:
            rates = recorder.present(task.encode(observation[None]).to(belief.network.weights.device)).cpu()
            rates = rates if belief.observation.counting else task.counted(rates, rng)
            readings.append(rates[0, task.class_channels].float().numpy())
            return rng.choice(np.flatnonzero(highest(task.votes(rates))))

        parts = task.env.play(choose, rng)._asdict() | {"readings": np.array(readings)}
        return {f"{name}/{part}": array for part, array in parts.items()}

    def shortfall(self, arrays: Mapping[str, np.ndarray]) -> str | None:
        medians, goal = _medians(arrays), self.whole.min_return
        for name, which in (("return", "episodes"), ("later_return", "later episodes")):
            if not medians[name] >= goal:
                return (
                    f"the median return of the {which} is {medians[name]:g}, below task.min_return={goal:g}"
                )
        return None

    def recorded_figures(self, arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
        teacher = {"teacher_return": self.whole.teacher_return}
        return _medians(arrays) | teacher | super().recorded_figures(arrays)


def returns(arrays: Mapping[str, np.ndarray], name: str) -> list[float]:
    """Return those of the episodes that were played `before` or `after` training, in their order."""
    keys = (f"{name}/episode_{number}/rewards" for number in range(len(arrays)))
    return [float(arrays[key].sum()) for key in keys if key in arrays]


def _medians(arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    before, after = returns(arrays, "before"), returns(arrays, "after")
    played = {"return": after, "later_return": after[len(after) // 2 :], "return_before": before}
    return {name: float(np.median(some)) for name, some in played.items() if some}


def _states(episodes: list[Episode], rng: np.random.Generator) -> np.ndarray:
    """Each episode gives about as many, or those in which a player fails early would hardly count."""
    each = SAMPLE // len(episodes)
    return np.concatenate([rng.permutation(episode.observations)[:each] for episode in episodes])


def _herd(stimuli: Tensor, count: int) -> Tensor:
    """Choose rows whose pairwise products, on which plasticity depends, average as those of all do.

    This is kernel herding (Chen, Welling and Smola, 2010), so it holds for the first few rows as well.
    """
    kernel, chosen = (stimuli @ stimuli.T).square(), torch.zeros(0, dtype=torch.long)
    for size in range(1, count + 1):
        gains = size * kernel.mean(0) - kernel[chosen].sum(0) - kernel.diag() / 2
        chosen = torch.cat([chosen, gains.argmax()[None]])
    return stimuli[chosen]
