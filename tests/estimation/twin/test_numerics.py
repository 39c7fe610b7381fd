"""The twin's parts against quadrature, finite differences and the rule itself."""

import numpy as np
import pytest
import torch
from planning import tabled

from stimtrain.estimation.twin.offsets import Offsets
from stimtrain.estimation.twin.posterior import Posterior, _at_least_one
from stimtrain.estimation.twin.potential import PotentialSynapses
from stimtrain.estimation.twin.prior import REACHES, WIDTH, ReachPrior, _slabs
from stimtrain.estimation.twin.reading import Linearised
from stimtrain.estimation.twin.record import Rows
from stimtrain.estimation.twin.scatter import Scatter
from stimtrain.model.activation import Activation
from stimtrain.model.network import Network
from stimtrain.model.observation import Observation
from stimtrain.model.rules import BCMRule, HebbianRule
from stimtrain.tasks.association import Association
from stimtrain.tasks.classification import Classification

SIGNS = torch.tensor([1.0, 1, 1, -1])


def test_a_slab_on_two_unknowns_agrees_with_quadrature():
    precision, vector = torch.tensor([[30.0, 12], [12, 9]]).double(), torch.tensor([14.0, 8]).double()
    means, variances = torch.tensor([0.2, 1.0]).double(), torch.tensor([0.01, 0.09]).double()
    axis = torch.linspace(-6, 6, 301).double()
    standard = torch.cartesian_prod(axis, axis)
    points, prior = means + standard * variances.sqrt(), (-standard.square().sum(1) / 2).softmax(0)
    mass = prior * (points @ vector - ((points @ precision) * points).sum(1) / 2).exp()
    covariance = points.T.cov(correction=0, aweights=mass)

    ratio, mean, entries = _slabs(precision, vector, tuple(means), tuple(variances))
    assert float(ratio) == pytest.approx(float(mass.sum().log()), abs=1e-5)
    assert mean == pytest.approx((mass @ points / mass.sum()).tolist(), abs=1e-5)
    assert entries == pytest.approx(covariance.flatten()[[0, 1, 3]].tolist(), abs=1e-5)


@pytest.mark.parametrize("reading", [-0.1, 0.08, 0.6])
def test_the_prior_on_reach_agrees_with_quadrature(reading):
    prior, x = ReachPrior(1), torch.linspace(-2, 4, 20_001).double()
    slabs = torch.distributions.Normal(REACHES[:, None], WIDTH * REACHES[:, None])
    noise = torch.distributions.Normal(reading, 0.05)
    mass = prior.shares.double() @ slabs.log_prob(x).exp() * noise.log_prob(x).exp() * (x[1] - x[0])
    total = mass.sum() + (1 - prior.shares.sum()) * noise.log_prob(torch.tensor(0.0)).exp()
    first, second = mass @ x / total, mass @ x**2 / total

    cavity = torch.tensor([[400.0]]).double()
    mean, variance = prior(cavity, cavity * reading, torch.tensor([[False]]))
    assert [float(mean), float(variance)] == pytest.approx([float(first), float(second - first**2)], abs=1e-5)


def test_small_eigenvalues_are_raised_and_the_others_kept():
    matrices = 2 * torch.randn(50, 2, 2, generator=torch.Generator().manual_seed(0)).double()
    values, vectors = torch.linalg.eigh(matrices + matrices.mT)
    expected = vectors * values.clamp_min(1)[:, None] @ vectors.mT
    torch.testing.assert_close(_at_least_one(matrices + matrices.mT), expected)


def test_a_drifting_bias_gains_variance_and_keeps_its_mean():
    torch.manual_seed(0)
    posterior = Posterior(3, 3, 3, 0, Activation()).double()
    size, bias = posterior.mean.shape[1], posterior.cell.start + 2
    posterior.add(torch.randn(3, 60, size).double(), torch.randn(60, 3).double(), torch.ones(60, 3).double())
    covariance = posterior.information.inverse()
    mean = covariance @ posterior.information_vector[..., None]
    posterior.age(1.0, drift=0.3)
    covariance[:, bias, bias] += 0.3
    torch.testing.assert_close(posterior.information.inverse(), covariance)
    torch.testing.assert_close(covariance @ posterior.information_vector[..., None], mean)


def test_the_linearised_curve_agrees_with_sampling_and_finite_differences():
    current, variance = torch.tensor([[-0.01, 0.005, 0.1]]).double(), torch.full((1, 3), 0.004**2).double()

    def at(softness=0.01, saturation=1.2):
        return Linearised.at(
            Activation(torch.tensor([softness], dtype=torch.float64), saturation), current, variance
        )

    torch.manual_seed(0)
    sampled = Activation(0.01, 1.2)(current + 0.004 * torch.randn(200_000, 3).double())
    torch.testing.assert_close(at().rate[0], sampled.mean(0), rtol=3e-3, atol=0)
    torch.testing.assert_close(at().scatter[0], sampled.var(0), rtol=0.02, atol=0)
    torch.testing.assert_close(at().by_softness, (at(0.01 + 1e-7).rate - at().rate) / 1e-7, rtol=0, atol=1e-4)
    by_saturation = (at(saturation=1.2 + 1e-6).rate - at().rate) / 1e-6
    torch.testing.assert_close(at().by_saturation, by_saturation, rtol=1e-3, atol=0)


def counter(n=1):
    return Scatter(Observation(counting=True), 0.0, n)


def rows_of(stimulation, recorded, seconds=0.5):
    ones = torch.ones(len(recorded))
    return Rows(
        stimulation, recorded, recorded, seconds * ones[:, None], seconds / 30 * ones, ones * seconds < 1
    )


@pytest.mark.parametrize("repeats", [1, 3])
def test_the_fano_factor_is_found_from_counts(repeats):
    rng, scatter = np.random.default_rng(0), counter()
    rates, seconds = torch.full((20_000,), 0.1), torch.tensor(0.5)
    clustered = torch.tensor(repeats * rng.poisson(10 / repeats, len(rates)) / 100).float()
    scatter.count(clustered - rates, rates, seconds, torch.zeros_like(rates))
    scatter.refit_fano()
    assert scatter(rates[0], seconds) == pytest.approx(float(clustered.var()), rel=0.03)


def test_probes_in_a_burst_become_gaps_and_a_cycle_loses_the_bursts_share():
    torch.manual_seed(0)
    scatter, rates, burst = counter(40), 0.15 * (torch.rand(200, 40) < 0.3), 0.05 + 0.1 * torch.rand(40)
    struck = torch.arange(200) % 10 == 0
    probed = torch.poisson(100 * (rates + struck[:, None] * burst)) / 100
    calm, _ = scatter.without_bursts(rows_of(rates, probed), rates, scatter(rates, 0.5))
    assert torch.equal(calm.isnan().all(1), struck)
    assert torch.equal(calm[~struck], probed[~struck])

    held = torch.poisson(6000 * (rates + 0.05 * burst)) / 6000
    calm, variance = scatter.without_bursts(rows_of(rates, held, 30.0), rates, scatter(rates, 30.0))
    assert abs(float((calm - rates).mean())) < 0.1 * float((held - rates).mean())
    assert float(((calm - rates).square() / (variance + scatter(rates, 30.0))).mean()) < 1.5


class Called(HebbianRule):
    """An override, so that the rule cannot be taken for its coefficients."""

    def forward(self, *arguments):
        return super().forward(*arguments)


def followed(rule=None, change=0.0, start=0.02, gain=1.0, low=0.15):
    torch.manual_seed(0)
    potential = PotentialSynapses(4, rule or HebbianRule(bound=0.03)).double()
    potential.constants[-1] = 0.5  # the share of its pace at which plasticity acts in a probe
    potential.constants += change
    potential.restart(SIGNS.double(), torch.full((2, 4, 4), start).double())
    rates = (low + 0.1 * torch.rand(20, 4)).double()
    for k, row in enumerate(rates):
        potential(row[None], row.new_ones(1), torch.tensor([k % 2 == 0]), row.new_full((4,), gain))
    return potential, rates


@pytest.mark.parametrize("low", [0.0, 0.15])
@pytest.mark.parametrize("rule", [HebbianRule(bound=0.03), BCMRule(), Called(), tabled(slowed=300)])
def test_potential_synapses_follow_the_rule(rule, low):
    potential, rates = followed(rule, low=low, start=0.004)
    weights = 0.004 * SIGNS.expand(4, 4).double()
    for k, row in enumerate(rates):
        weights = rule.step(weights, row, SIGNS.double(), torch.full((4, 4), 1 if k % 2 else 0.5))
    assert (weights.abs() - 0.004).abs().mean() > 1e-4
    torch.testing.assert_close(potential.sizes[:, :4], weights.abs(), atol=1e-6, rtol=0)


def test_shifting_the_share_in_probes_is_like_having_had_it_all_along():
    potential, change = followed()[0], torch.tensor([0.002]).double()
    before, after = potential.sizes.clone(), followed(change=change)[0].sizes
    potential.shift(change)
    assert (potential.sizes - after).norm() <= 0.03 * (after - before).norm()


def test_shifting_the_cells_gains_is_like_having_had_them_all_along():
    potential, after = followed()[0], followed(gain=np.exp(0.01))[0].sizes
    before = potential.sizes.clone()
    potential.shift_gains(torch.full((4,), 0.01))
    assert (potential.sizes - after).norm() <= 0.03 * (after - before).norm()


def test_the_sensitivities_to_the_start_and_to_a_cells_gain_agree_with_finite_differences():
    potential, step = followed()[0], 1e-5
    for sensitivity, other in zip(
        potential.sensitivity[-2:], (followed(gain=1 + step), followed(start=0.02 + step)), strict=True
    ):
        torch.testing.assert_close(
            sensitivity, (other[0].sizes - potential.sizes) / step, rtol=0.01, atol=1e-5
        )


def test_a_rule_without_a_bound_cannot_make_the_sizes_overflow():
    potential = PotentialSynapses(4, HebbianRule(beta1=-20, beta2=0))
    for _ in range(200):
        potential(torch.full((1, 4), 0.5), torch.ones(1), torch.tensor([False]), torch.ones(4))
    assert potential.sizes.isfinite().all()
    assert potential.sensitivity.isfinite().all()


def test_offsets_bring_a_wrong_prediction_to_what_is_recorded_and_survive_a_revision():
    torch.manual_seed(0)
    inputs, signs = torch.tensor([[0.2, 0.0]]).double(), torch.ones(2)
    fitted, true, revised = (
        Network(torch.tensor([[0, 0], [size, 0]]).double(), torch.ones(2, 2), signs)
        for size in (0.2, 0.25, 0.23)
    )
    task = Association([[1]], [[1]], copies=1, n_neurons=7).in_currents(inputs, fitted.activation)
    offsets, wanted = Offsets(task.criteria()[0], error=0.005), float(true(inputs)[0, 1])
    for _ in range(20):
        sent = inputs.expand(100, -1).float()
        offsets.correct(
            fitted, rows_of(sent, torch.poisson(100 * true(sent.double())).float() / 100), counter()
        )
    assert float(fitted(offsets(fitted, inputs))[0, 1]) == pytest.approx(wanted, abs=0.001)
    offsets.rebase(fitted, revised)
    assert float(revised(offsets(revised, inputs))[0, 1]) == pytest.approx(wanted, abs=0.001)


def test_a_class_shares_one_offset_among_its_rows():
    torch.manual_seed(0)
    task = Classification([[0], [1], [8], [9]], list("aabb"), test_share=0, n_neurons=20)
    fitted, offsets = task.naive_network(), Offsets(task.criteria()[0], error=0.02)
    missed = torch.zeros_like(task.inputs)
    missed[2:, task.output_channels[0]] = 0.03
    for _ in range(20):
        rows = [0, 2] * 50  # the other row of each class is never sent
        counts = torch.poisson(100 * fitted(task.inputs + missed)[rows]).float() / 100
        offsets.correct(fitted, rows_of(task.inputs[rows].float(), counts), counter(20))
    assert (offsets(fitted, task.inputs) - task.inputs - missed).abs().max() < 0.003


def test_a_cells_paces_are_drawn_jointly():
    posterior = Posterior(2, 2, 2, 0, Activation())
    covariance, means = torch.tensor([[0.04, -0.035], [-0.035, 0.04]]), torch.tensor([0.5, -0.25])
    posterior.covariance[:, 2:4, 2:4], posterior.mean[:, 2:4] = covariance, means
    noise = torch.randn(20_000, 2, 2, generator=torch.Generator().manual_seed(0))
    drawn = posterior.draw_paces(noise)[:, 0] * means
    torch.testing.assert_close(drawn.mean(0), means, atol=0.005, rtol=0)
    torch.testing.assert_close(drawn.T.cov(), covariance, atol=0.002, rtol=0)
