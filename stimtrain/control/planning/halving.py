"""Successive halving over random starts: the first plan of `effort=thorough`."""

import logging
import math
from dataclasses import replace
from operator import attrgetter

from stimtrain.control.planning.descent import Outcome
from stimtrain.control.planning.horizon import HorizonSearch
from stimtrain.control.planning.trimming import can_trim, trim

log = logging.getLogger(__name__)


def halving_search(search: HorizonSearch, cycles: int, rounds: int) -> tuple[Outcome, bool]:
    """Return the shortest plan found from many starts on `cycles`, and whether it is predicted to work."""
    descent, settings = search.descent, search.descent.settings
    steps = math.ceil(settings.effort.more_steps * search.steps)
    best = best_of_starts(search, cycles, steps)
    if rounds and best.loss < settings.horizon.near_loss and can_trim(best.plan, settings.horizon):
        finer = best.plan.refined(round(settings.effort.more_segments * search.segments))
        # The price is a sum over segments, and would stiffen this descent. Trimming charges it in full.
        price = settings.loss.range_price * len(best.plan.lengths) / len(finer.lengths)
        eased = replace(settings, loss=replace(settings.loss, range_price=price))
        share, steps = settings.horizon.warm_share, math.ceil(settings.effort.more_segments * steps)
        finer = replace(descent, settings=eased)(
            finer, steps, share * settings.effort.search_step, share
        ).plan
        if edge := trim(descent, finer, search.budget, steps):
            return edge._replace(history=best.history), True
    return search.bracket(best, rounds)


def best_of_starts(search: HorizonSearch, cycles: int, steps: int) -> Outcome:
    """Descend from random starts, and again from the better half, until one plan is left.

    A start soon settles on a circuit, and the rank of its loss then holds. So more starts gain more than
    one long descent does.
    """
    descent, settings = search.descent, search.descent.settings
    step, warm = settings.effort.search_step, settings.horizon.warm_share
    share = min(1, settings.effort.usual_size / descent.estimate.n_neurons) ** 2  # a step costs N^2
    starts = math.ceil(share * settings.effort.starts)
    log.info("Comparing %d plans of %d cycles.", starts, cycles)
    plans = [search.random_plan(cycles, strong=False) for _ in range(starts)]
    outcomes = [descent(plan, steps, step, explore=1.0, borrow=True) for plan in plans]
    while len(outcomes) > 1:
        better = sorted(outcomes, key=attrgetter("loss"))[: len(outcomes) // 2]
        log.info("Going on with the best %d.", len(better))
        outcomes = [descent(outcome.plan, steps, warm * step, explore=warm) for outcome in better]
    return outcomes[0]
