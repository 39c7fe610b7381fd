"""A Gymnasium environment, its episodes, and a teacher that is found on it without any tissue."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stimtrain.errors import InputError
from stimtrain.randomness import stream

Policy = Callable[[np.ndarray], int]  # from an observation to an action's number, from 0

LONGEST = 1000  # steps of an episode, if the environment sets no limit
GENERATIONS, POPULATION, ELITE = 24, 40, 8  # of the search for a teacher
ERROR, HARDER = 0.3, 1.25  # in the scores of its candidates at first, and the factor by which that grows


class Episode(NamedTuple):
    observations: np.ndarray  # [steps, features], each before its action
    actions: np.ndarray
    rewards: np.ndarray


class Environment:
    """Takes a registered id, an environment, or a function that makes one; see `Control`."""

    def __init__(self, env: Any, max_steps: int | None = None) -> None:
        try:
            import gymnasium
        except ImportError:
            raise InputError("task=control needs Gymnasium: pip install 'stimtrain[control]'") from None
        if isinstance(env, str) and ":" in env:  # Gymnasium would import it, without `trust` being asked
            raise InputError(f"task.env={env} names a module: use +task.env._target_=module.make_env")
        try:
            env = gymnasium.make(env, max_steps) if isinstance(env, str) else env() if callable(env) else env
        except (gymnasium.error.Error, ImportError) as error:
            raise InputError(f"task.env cannot be made: {error}") from None
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"task.env must be a Gymnasium environment, such as CartPole-v1; got {env!r}")
        self.name = env.spec.id if env.spec else type(env.unwrapped).__name__
        seen, actions = env.observation_space, env.action_space
        if not isinstance(seen, gymnasium.spaces.Box) or len(seen.shape) != 1:
            raise InputError(
                f"the observations of {self.name} are {seen}, but the inputs need a vector of numbers: wrap "
                "it to give a short one, as gymnasium.wrappers.FlattenObservation may"
            )
        if not isinstance(actions, gymnasium.spaces.Discrete) or actions.n < 2:
            raise InputError(
                f"the actions of {self.name} are {actions}, but the tissue chooses one of several discrete "
                "actions: wrap it to offer a few"
            )
        self._env, self.actions = env, [int(actions.start) + k for k in range(actions.n)]
        self.max_steps: int = max_steps or (env.spec and env.spec.max_episode_steps) or LONGEST

    def play(
        self, policy: Policy, rng: np.random.Generator, slips: float = 0.0, odds: np.ndarray | None = None
    ) -> Episode:
        """Play one episode, in which the share `slips` of the actions is drawn by their `odds`."""
        (observation, _), steps = self._env.reset(seed=int(rng.integers(2**31))), []
        lots = rng.choice(len(self.actions), self.max_steps, p=odds)
        for lot, is_slip in zip(lots, rng.random(self.max_steps) < slips, strict=True):
            seen = np.array(observation)  # some environments write to the same array again
            action = lot if is_slip else policy(seen)
            observation, reward, has_ended, is_cut, _ = self._env.step(self.actions[action])
            steps.append((seen, action, reward))
            if has_ended or is_cut:
                break
        return Episode(*map(np.array, zip(*steps, strict=True)))

    def policy(self, teacher: Callable[[np.ndarray], Any]) -> Policy:
        """Return a user's function, which gives the environment's own actions, as a checked policy."""

        def checked(observation: np.ndarray) -> int:
            action = np.asarray(teacher(observation))
            if action.size != 1 or action.item() not in self.actions:
                raise InputError(f"task.teacher must return one of the actions {self.actions}, got {action}")
            return self.actions.index(action.item())

        return checked


@dataclass(frozen=True)
class LinearPolicy:
    """Takes the action whose score, `weights` [actions, features] @ observation + `offsets`, is highest."""

    weights: np.ndarray
    offsets: np.ndarray

    def __call__(self, observation: np.ndarray, errors: np.ndarray | float = 0.0) -> int:
        return int((self.weights @ observation + self.offsets + errors).argmax())


def find_teacher(env: Environment) -> LinearPolicy:
    """Search by the cross-entropy method, for a policy that does well even as a tissue would copy it.

    A tissue's scores are noisy, and favour some action. Both errors grow while the best policies tie.
    """
    rng, error = stream(0, "teacher"), ERROR
    seen = np.concatenate([env.play(lambda _: 0, rng, slips=1).observations for _ in range(10)])
    unit = np.where(seen.std(0) > 0, seen.std(0), 1)

    def policy(candidate: np.ndarray) -> LinearPolicy:
        """Its scores vary by 1 in random play, which is what the errors are measured against."""
        weights = (candidate - candidate.mean(0))[:, :-1] / unit
        weights = weights / ((seen @ weights.T).var(0).mean() ** 0.5 or 1)
        return LinearPolicy(weights, ERROR * candidate[:, -1] - weights @ seen.mean(0))

    def copied(teacher: LinearPolicy, bias: np.ndarray, rng: np.random.Generator) -> float:
        errors = iter(error * rng.normal(bias, 1, (env.max_steps, len(bias))))
        return env.play(lambda observation: teacher(observation, next(errors)), rng).rewards.sum()

    mean = np.zeros((len(env.actions), len(unit) + 1))
    spread = np.ones_like(mean)
    for generation in range(GENERATIONS):
        candidates = rng.normal(mean, spread, (POPULATION, *mean.shape))
        bias = rng.permutation(np.linspace(-1, 1, len(mean)))
        returns = [  # all meet the same starts and the same noise
            sum(copied(each, sign * bias, stream(generation, f"search {sign}")) for sign in (1, -1))
            for each in map(policy, candidates)
        ]
        if np.ptp(returns):  # otherwise none has found a reward yet
            elite = candidates[np.argsort(returns, kind="stable")[-ELITE:]]
            mean, spread = (elite.mean(0) + mean) / 2, (elite.std(0) + 3 * spread) / 4
            error *= HARDER if returns.count(max(returns)) > ELITE else 1
    return policy(mean)


@functools.cache
def registered_teacher(name: str, max_steps: int | None) -> LinearPolicy:
    """The command may build its task several times, and a search takes seconds."""
    return find_teacher(Environment(name, max_steps))
