import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from planning import even_plan

quick = settings(max_examples=50, deadline=None, derandomize=True)
sizes = st.integers(1, 60)


def numbered(segments, cycles):
    return even_plan(torch.arange(float(segments))[:, None], cycles)


def by_cycle(plan):
    return plan.controls.repeat_interleave(plan.lengths, 0).flatten().tolist()


@quick
@given(sizes, sizes)
def test_stretching_keeps_the_order_and_shares_the_cycles_evenly(segments, cycles):
    plan = numbered(segments, cycles)
    assert plan.cycles == cycles
    assert by_cycle(plan) == sorted(by_cycle(plan))
    assert 0 < plan.lengths.min() >= plan.lengths.max() - 2


@quick
@given(sizes, sizes, sizes)
def test_refining_leaves_the_protocol_as_it_is(segments, cycles, wanted):
    plan = numbered(segments, cycles)
    refined = plan.refined(wanted)
    assert by_cycle(refined) == by_cycle(plan)
    assert len(refined.lengths) == max(len(plan.lengths), min(wanted, cycles))


@quick
@given(sizes, sizes)
def test_advancing_drops_the_first_cycle(segments, cycles):
    plan = numbered(segments, cycles)
    assert by_cycle(plan.advanced()) == by_cycle(plan)[1:]
