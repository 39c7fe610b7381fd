"""How much work a plan gets: less where the network is large, and more under `effort=thorough`."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from stimtrain.control.planning.descent import Descent, Outcome
from stimtrain.control.planning.halving import halving_search
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.settings import EffortSettings
from stimtrain.control.planning.trimming import can_trim
from stimtrain.estimation.base import Bench
from stimtrain.model.rollout import advance
from stimtrain.tasks.association import Association
from stimtrain.tissue.noise import Noise


def find_plan(search: HorizonSearch, horizon: int, rounds: int, is_first: bool) -> tuple[Outcome, bool]:
    """Return the best plan that the run's effort affords, and whether it is predicted to teach the task."""
    descent, settings = search.descent, search.descent.settings.effort
    is_thorough = descent.bench.effort == "thorough"
    if is_first and is_large(descent) and not is_thorough:
        rough = _rough_plan(search, horizon)
        if rough.loss < descent.settings.horizon.hopeless_loss:
            return rough, descent.works(rough.weights)
    outcome, works = search(horizon, rounds, borrow=is_first)
    if not (is_first and is_thorough) or is_large(descent) or descent.bench.resumed:
        return outcome, works
    cycles = outcome.plan.cycles
    if works and can_trim(outcome.plan, descent.settings.horizon):
        cycles = math.ceil(settings.ambition * cycles)
    return min((outcome, works), halving_search(search, cycles, rounds), key=_rank)


def with_slack(bench: Bench, settings: EffortSettings) -> Bench:
    """Return the bench to plan on. A thorough plan for an association aims closer to the pass marks.

    Noisy recordings need the whole slack to confirm the task, and so does a calibrated goal.
    """
    task = bench.task
    if not (bench.effort == "thorough" and bench.noise == Noise() and isinstance(task, Association)):
        return bench
    if task.aims is not None:
        return bench
    task = copy.copy(task)
    task.slack = settings.slack
    return replace(bench, task=task)


def is_large(descent: Descent) -> bool:
    """Return whether a full search takes minutes, since a step costs N^2 for each segment."""
    return descent.estimate.n_neurons > descent.settings.effort.large_from


def _rough_plan(search: HorizonSearch, horizon: int) -> Outcome:
    """One descent on a short horizon: with more synapses onto each neuron, each has less far to go."""
    descent, settings = search.descent, search.descent.settings.effort
    share = min(1, settings.usual_size / descent.estimate.n_neurons) ** 0.5
    search = replace(search, segments=math.ceil(share * search.segments))
    start = search.random_plan(min(math.ceil(share * horizon), search.budget), strong=False)
    return descent(start, math.ceil(settings.rough_steps * search.steps), explore=1.0)


def _rank(found: tuple[Outcome, bool]) -> tuple[float, float]:
    outcome, works = found
    return outcome.plan.cycles if works else math.inf, outcome.loss


def one_cycle_on(descent: Descent, rates: Tensor) -> Descent:
    """Return `descent` for a copy of its estimate, as a cycle at `rates` [N] is predicted to leave it."""
    network, rule = copy.deepcopy(descent.estimate), descent.rule.fork()
    with torch.no_grad():
        network.weights, rule = advance(network, rule, rates)
    return replace(descent, estimate=network, rule=rule)


def improve(descent: Descent, plan: Plan, budget: int, is_rough: bool) -> Outcome:
    """Optimise `plan` by a fixed number of steps, and make it a cycle shorter if it still works then.

    One that nearly works is tried a cycle longer instead, if the `budget` of cycles allows.

    Args:
        is_rough: the plan has never been predicted to work. Any other is so near its minimum that ordinary
            steps, and the gradient through synapses at zero, would undo more than these few steps can mend.
    """
    settings = descent.settings.effort
    if not is_rough:
        exact = replace(descent.settings.descent, least_explore=0.0)
        descent = replace(descent, settings=replace(descent.settings, descent=exact))
    share = settings.rough_step if is_rough else settings.fine_step
    outcome = descent(plan, settings.steps_a_cycle, share)
    works = descent.works(outcome.weights)
    cycles = plan.cycles - 1 if works else plan.cycles + 1
    if not 1 <= cycles <= budget or not (works or outcome.loss < descent.settings.horizon.near_loss):
        return outcome
    other = descent(outcome.plan.nudged(cycles).stretched(cycles), settings.steps_a_cycle, share)
    return other if descent.works(other.weights) else outcome
