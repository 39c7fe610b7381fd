"""Receding-horizon control, for a tissue that soon leaves any plan."""

from dataclasses import replace

from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.state import State


def recede(state: State, search: HorizonSearch, horizon: int, review_steps: int) -> tuple[State, list[float]]:
    """Stretch the plan back to the `horizon` every few cycles, and optimise it again. See `Replanner`.

    It no longer `improves` once the last cycles have brought no gain, and it promises none either.
    """
    descent, cycles = search.descent, min(horizon, search.budget)
    settings = descent.settings.replanning
    search = replace(search, segments=min(search.segments, settings.receding_segments))
    if state.plan is None or not state.cycles_left or state.is_upkeep:
        outcome = descent(search.random_plan(cycles, strong=False), search.steps, explore=1.0)
    elif state.whole_cycles - state.cycles_left >= horizon / settings.receding_reviews:
        plan = state.plan.stretched(cycles).refined(search.segments)
        outcome = descent(plan, round(settings.receding_steps * review_steps), settings.receding_step)
    else:
        return state, []
    present, planned = descent.objectives(outcome)
    is_owed = bool(descent.bench.task.lasts or descent.bench.task.kept)  # more than the objective shows
    state = replace(
        state,
        whole_cycles=cycles,
        loss_when_accepted=outcome.loss if descent.works(outcome.weights) else None,
        improves=planned < present or present < state.objective_before or is_owed,
        objective_before=present,
        is_upkeep=False,
    )
    return state.following(outcome), outcome.history
