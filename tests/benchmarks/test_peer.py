import pytest

from benchmarks import peer
from stimtrain.model.fixed_point import Solver


def test_a_solver_is_timed_at_the_least_effort_that_is_accurate():
    problem = peer.Problem.of_digits(40, fitted=False)
    reference, efforts = problem.reference(), peer.EFFORTS["count"]

    def family(tolerance, iterations):
        return lambda *parts: Solver(tolerance, iterations, strict=False)(*parts).rates

    found = peer.cheapest(problem, reference, family, efforts)
    assert found["error"] <= peer.ACCURACY
    assert peer.cheapest(problem, reference, family, [(0.0, found["iterations"] - 1)]) is None


def test_right_rates_with_a_wrong_gradient_do_not_qualify():
    problem = peer.Problem.of_digits(40, fitted=False)

    def one_step_gradient(weights, stimulation, phi):
        return phi(stimulation + Solver()(weights.detach(), stimulation, phi).rates @ weights.T)

    assert peer.cheapest(problem, problem.reference(), lambda *_: one_step_gradient, [(0.0, 1)]) is None


def test_both_sides_reach_the_same_accuracy():
    pytest.importorskip("torchdeq")
    results = peer.compare(40, fitted=False, rounds=1)
    assert [result["stop"] for result in results] == ["tolerance", "count"]
    assert all(result[side]["error"] <= peer.ACCURACY for result in results for side in ("ours", "torchdeq"))
