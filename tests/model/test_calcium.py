import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from stimtrain.errors import InputError
from stimtrain.model.calcium import CalciumRule
from stimtrain.model.network import Network
from stimtrain.tissue.rate import RateTissue

STEP = 2e-4  # seconds
SIGNS = torch.tensor([1.0, 1.0, -1.0]).double()


def time_above(post_hertz, pre_hertz, c_post=1.23964, c_pre=0.5617539, seconds=600):
    """From a simulated trace of calcium, which is read in the middle of each step."""
    rng, steps, decay = np.random.default_rng(0), int(seconds / STEP), np.exp(-STEP / 0.0226936)
    influx = c_post * rng.poisson(post_hertz * STEP, steps) + c_pre * rng.poisson(pre_hertz * STEP, steps)
    calcium = lfilter([decay**0.5], [1, -decay], influx)
    return np.array([np.mean(calcium > 1.0), np.mean(calcium > 1.3)])


@pytest.mark.parametrize(
    ("post", "pre", "influx"),
    [
        *((post, pre, {}) for post, pre in [(0, 0), (3, 3), (12, 0), (0, 45), (8, 30), (40, 40), (150, 190)]),
        (30, 60, {"c_pre": 0.2, "c_post": 0.7}),
        (2, 190, {"c_pre": 0.2, "c_post": 0.2}),
        (5, 10, {"c_pre": 5.0, "c_post": 0.3}),
    ],
)
def test_time_above_the_thresholds_is_that_of_a_simulated_trace(post, pre, influx):
    found = CalciumRule(**influx).time_above(*torch.tensor([post / 200, pre / 200]).double())
    simulated = time_above(post, pre, **influx)
    error = np.sqrt(simulated * (1 - simulated) * 0.03 / 600)  # the trace forgets within about 30 ms
    assert (abs(found.numpy() - simulated) <= 3 * error + 0.003 * simulated + 1e-9).all()


@pytest.mark.parametrize("seconds", [0.3, 30])
def test_a_cycle_follows_the_papers_equation_for_its_seconds(seconds):
    down, up = time_above(20, 40) * [331.909, 725.085]

    def drift(_, rho):
        return (-rho * (1 - rho) * (0.5 - rho) + up * (1 - rho) - down * rho) / 346.3615

    weights, mask = 0.01 * SIGNS.expand(3, 3), 1 - torch.eye(3).double()
    after = CalciumRule().for_cycle(seconds).step(weights, SIGNS.new_tensor([0.1, 0.2, 0.2]), SIGNS, mask)
    expected = 0.1 * solve_ivp(drift, (0, seconds), [0.1], rtol=1e-8).y[0, -1]
    assert float(after[0, 1]) - 0.01 == pytest.approx(expected - 0.01, rel=0.03)
    assert after[:, 2].equal(weights[:, 2]) and after.diag().equal(weights.diag())


def test_a_silent_synapse_is_bistable():
    weights = SIGNS.new_tensor([0.04, 0.06, -0.05]).expand(3, 3)
    change = CalciumRule().change(weights, torch.zeros(3).double(), SIGNS)
    assert change[0].tolist() == pytest.approx([-0.0024 * 30 / 346.3615, 0.0024 * 30 / 346.3615, 0])


@pytest.mark.parametrize("mismatch", [0, 0.3])
def test_a_simulator_depresses_at_low_rates_and_potentiates_at_high_ones(mismatch):
    mask = torch.tensor([[0, 1, 0], [0, 0, 0], [0, 0, 0]]).bool()
    for drive, (low, high) in ((0.02, (0.02, 0.04)), (0.3, (0.06, 0.07))):
        tissue = RateTissue(Network(0.05 * mask.double(), mask, SIGNS), CalciumRule(), mismatch=mismatch)
        for _ in range(5):
            tissue.stimulate(np.full(3, drive))
        assert low < tissue.true_weights()[0, 1] < high


def test_an_influx_out_of_range_is_refused():
    with pytest.raises(InputError, match=r"c_pre must be from 0\.2 to 5"):
        CalciumRule(c_pre=0)
