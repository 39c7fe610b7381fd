"""Bayesian linear regression of each cell's input current, with sparse priors by expectation propagation."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from stimtrain.estimation.twin.prior import CellPrior, ReachPrior, WiringPrior
from stimtrain.model.activation import Activation

# The standard deviations of the first guess at a cell's own constants: how many unseen synapses of each type
# it has, its bias, its softness, its saturation, and the logarithm of its true rate over its reading.
CELL_SPREADS = (3.0, 3.0, 0.02, 0.01, 0.4, 0.2)
FAINTEST = 0.02  # a smaller multiplier is taken for no synapse, and its draws are narrowed
DAMPING = 0.5  # the share of a new site that is adopted
OWN_REACH_SPREAD = 0.5  # relative to what is expected


class Posterior(nn.Module):
    """One Gaussian for each postsynaptic cell, over the D unknowns that its current is linear in.

    In order: N starting weights, N multipliers, the cell's own constants, and the reach of its candidate
    electrodes. The evidence also has columns for the G constants that all cells share.

    Attributes:
        information: [N, D + G, D + G], the sum of precision times the regressors' outer product.
        information_vector: [N, D + G], the sum of precision times the regressors times the current.
        sites: [3, N, D], the Gaussians that stand in for the priors: the precision, the precision times the
            mean, and for a starting weight the precision that it shares with its multiplier.
        candidates: [N, candidates], the electrodes whose reach is fitted.
        own: [N, E], the reach to expect where an electrode is known to reach a cell, and else 0.
    """

    def __init__(self, n: int, electrodes: int, candidates: int, shared: int, activation: Activation) -> None:
        super().__init__()
        count = min(candidates, electrodes)
        self.n, self.cell = n, slice(2 * n, 2 * n + len(CELL_SPREADS))
        self.reaching = slice(self.cell.stop, self.cell.stop + count)
        softness, saturation = (
            float(torch.as_tensor(part).float().mean())
            for part in (activation.softness, activation.saturation)
        )
        cell = torch.tensor([0, 0, 0, max(softness, 2e-3), saturation, 0])
        self.wiring, self.electrodes = WiringPrior(n), ReachPrior(n * electrodes)
        self.cells = CellPrior(cell, torch.tensor(CELL_SPREADS))
        mean = torch.cat([torch.zeros(2 * n), cell, torch.zeros(count)]).repeat(n, 1)
        synapses = (self.wiring.existence + 1e-5).repeat(1, 2)
        synapses[:, :n] *= 0.02**2
        variance = torch.cat([synapses, self.cells.variance.expand(n, -1), torch.full((n, count), 0.1)], 1)
        size = self.reaching.stop + shared
        self.information: Tensor = nn.Buffer(torch.zeros(n, size, size))
        self.information_vector: Tensor = nn.Buffer(torch.zeros(n, size))
        self.sites: Tensor = nn.Buffer(torch.stack([1 / variance, mean / variance, 0 * mean]))
        self.mean: Tensor = nn.Buffer(mean)
        self.covariance: Tensor = nn.Buffer(torch.diag_embed(variance))
        self.candidates: Tensor = nn.Buffer(torch.arange(count).repeat(n, 1))
        self.own: Tensor = nn.Buffer(torch.zeros(n, electrodes))
        limits = torch.tensor([[2e-3, saturation / 2, -0.7], [0.1, 2.5, 0.7]])
        # [2, 3], on the last three of a cell's constants
        self.limits: Tensor = nn.Buffer(limits, persistent=False)
        # [2, N, E]: each cell's errors against every electrode, and the variance of that
        self.screening: Tensor = nn.Buffer(torch.zeros(2, n, electrodes))

    @property
    def starts(self) -> Tensor:
        """[N, N + 2], the starting weights. Those from unseen neurons are part of the bias."""
        return nn.functional.pad(self.mean[:, : self.n], (0, 2))

    @property
    def multipliers(self) -> Tensor:
        """[N, N + 2], with the sign of the synapse."""
        return self.mean[:, self.n : 2 * self.n + 2]

    @property
    def constants(self) -> Tensor:
        """[N, 4]: the bias, the softness, the saturation, and the logarithm of rate over reading."""
        return self.mean[:, self.cell][:, 2:]

    def reach(self) -> Tensor:
        """Return the current [N, E] that each cell receives from a unit of each electrode's amplitude."""
        return torch.zeros_like(self.screening[0]).scatter(1, self.candidates, self.mean[:, self.reaching])

    def expect(self, bias: float, softness: float, saturation: float) -> None:
        """Start from these for every cell, and not from the model's."""
        usual = self.cells.mean
        usual[2], usual[3:5] = bias, usual.new_tensor([softness, saturation]).clamp(*self.limits[:, :2])
        self.mean[:, self.cell], self.sites[1, :, self.cell] = usual, usual * self.sites[0, :, self.cell]

    def activation(self) -> Activation:
        return Activation(self.constants[:, 1].clone(), self.constants[:, 2].clone())

    def regressors(self, synaptic: Tensor, stimulation: Tensor, constants: Tensor | None = None) -> Tensor:
        """Return [N, rows, D], from `synaptic` [N, rows, 2 N + 2] and `stimulation` [rows, E].

        Args:
            constants: [N, rows, 3], the currents' dependence on the last three of those, if any.
        """
        ones = torch.ones_like(synaptic[..., :1])
        constants = ones.new_zeros(*ones.shape[:2], 3) if constants is None else constants
        return torch.cat([synaptic, ones, constants, stimulation.T[self.candidates].mT], 2)

    def variance(self, regressors: Tensor) -> Tensor:
        """Return the variance [rows, N] of the predicted currents."""
        return (torch.bmm(regressors, self.covariance) * regressors).sum(2).T.relu()

    def weight_variance(self, left: Tensor, added: Tensor) -> Tensor:
        """Return the variance [N, N] of each weight on its own, given its potential synapse [N, N]."""
        factors = torch.stack([left, added], -1)
        return (
            (factors[..., None] * _pairs(self.covariance, self.n) * factors[..., None, :]).sum((2, 3)).relu()
        )

    def draw_paces(self, noise: Tensor) -> Tensor:
        """Return drawn multipliers over their means, for standard normal `noise`. Both are [count, N, N].

        A cell's are drawn jointly: the recordings may show their sum, and not which of them make it up.
        """
        own = slice(self.n, 2 * self.n)
        covariance = self.covariance[:, own, own].double()
        covariance.diagonal(dim1=1, dim2=2).mul_(1.001).add_(1e-6)  # float32 may leave it short of definite
        errors = torch.linalg.cholesky(covariance).to(noise) @ noise.permute(1, 2, 0)
        means = self.mean[:, own]
        return 1 + errors.permute(2, 0, 1) / means.abs().clamp_min(FAINTEST).copysign(means)

    def add(self, regressors: Tensor, currents: Tensor, precision: Tensor) -> None:
        """Take in `currents` [rows, N], read with that `precision`, for `regressors` [N, rows, D + G]."""
        weighted = regressors * precision.T[:, :, None]
        self.information.baddbmm_(weighted.mT, regressors)
        self.information_vector += torch.bmm(currents.T[:, None], weighted)[:, 0]

    def screen(self, stimulation: Tensor, errors: Tensor, precision: Tensor) -> None:
        """Note how the `errors` [rows, N] of currents go with every electrode, candidate or not."""
        centred = stimulation - stimulation.mean(0)
        self.screening[0] += (precision * errors).T @ centred
        self.screening[1] += precision.T @ centred.square()

    def age(self, kept: float, drift: float) -> None:
        """Keep this share of the evidence, and let each bias take a random step of variance `drift`."""
        bias = self.cell.start + 2
        column = self.information[:, bias].clone()
        lost = column * drift / (1 + drift * column[:, bias, None])
        self.information_vector = kept * (
            self.information_vector - lost * self.information_vector[:, bias, None]
        )
        self.information.baddbmm_(lost[:, :, None], column[:, None], beta=kept, alpha=-kept)

    def restart(self, scale: Tensor) -> None:
        """Drop all evidence, and trade the candidates that reach nothing for more promising ones.

        Args:
            scale: [N + 2], by which each column's potential synapses will be faster than they were.
        """
        score = self.screening[0] / self.screening[1].sqrt().clamp_min(1e-9)
        best = (
            score.masked_fill(self.own > 0, torch.inf)
            .scatter(1, self.candidates, -1)
            .topk(self.candidates.shape[1])
        )
        spread = self.covariance.diagonal(dim1=1, dim2=2).sqrt()
        idle = (self.mean < spread)[:, self.reaching] & (self.own.gather(1, self.candidates) == 0)
        rank = (idle.cumsum(1) - 1).clamp_min(0)
        traded = idle & (best.values.gather(1, rank) > 2)
        self.candidates = torch.where(traded, best.indices.gather(1, rank), self.candidates)
        self.sites[0, :, self.reaching][traded], self.sites[1, :, self.reaching][traded] = (
            OWN_REACH_SPREAD**-2,
            0,
        )

        factor = torch.ones_like(self.mean)
        factor[:, self.n : 2 * self.n + 2] = 1 / scale
        self.sites /= torch.stack([factor**2, factor, factor.roll(-self.n, 1)])
        factor[:, self.reaching] = ~traded
        self.mean *= factor
        self.covariance *= factor[:, :, None] * factor[:, None]
        for sums in (self.information, self.information_vector, self.screening):
            sums.zero_()

    def forward(self, signs: Tensor, rounds: int, fit_shared: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Fit all that the evidence so far bears on, and return the means [N, D].

        Args:
            fit_shared: is given the evidence on the shared constants as a curvature [G, G] and a slope [G],
                with each cell's unknowns marginalised. It changes those constants, and returns the change.
        """
        n, size = self.n, self.reaching.stop
        own, cross = self.information[:, :size, :size], self.information[:, :size, size:].double()
        for done in range(1, max(rounds, 1) + 1):
            precision = own.to(torch.float64, copy=True)
            diagonal = precision.diagonal(dim1=1, dim2=2)
            ridge = 4e-6 * diagonal  # sums in float32 may be that far from definite
            diagonal.add_(ridge + self.sites[0])
            for offset in (n, -n):
                precision.diagonal(offset, 1, 2)[:, :n] += self.sites[2, :, :n]
            covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
            vector = self.information_vector[:, :size] + self.sites[1] + ridge * self.mean
            mean = (covariance @ vector[..., None])[..., 0]
            if done >= rounds:  # the Schur complement
                absorbed, direct = covariance @ cross, self.information[:, size:, size:].double().sum(0)
                curvature = direct - (cross.mT @ absorbed).sum(0) + 1e-5 * direct.diagonal().diag()
                slope = self.information_vector[:, size:].double().sum(0) - (mean[:, None] @ cross).sum(0)[0]
                step = fit_shared(curvature, slope)
                self.information_vector -= self.information[:, :, size:] @ step.to(own)
                mean -= absorbed @ step
            if rounds:
                self._refine_sites(mean, covariance, signs)
        self.mean, self.covariance = mean.to(own), covariance.to(own).contiguous()
        return self.mean

    def constrain(self, left: Tensor, added: Tensor, signs: Tensor) -> None:
        """Hold weights of the wrong sign at 0, and the cells' constants within their limits.

        The other unknowns make up for them, so that predictions stay as they were (an active-set method).

        Args:
            left, added: [N, N], of the potential synapses.
        """
        n, constants = self.n, slice(self.cell.stop - 3, self.cell.stop)

        def bounded(unknowns: Tensor) -> Tensor:
            """From [N, rows, D] to the weights' sizes and the three constants, [N, rows, N + 3]."""
            weights = unknowns[..., :n] * left[:, None] + unknowns[..., n : 2 * n] * added[:, None]
            return torch.cat([weights * signs, unknowns[..., constants]], -1)

        low, high = (
            nn.functional.pad(end, (n, 0), value=pad)
            for end, pad in zip(self.limits, (0, torch.inf), strict=True)
        )
        effects, free = bounded(self.covariance), bounded(self.mean[:, None])[:, 0]
        covariance, values, wanted = bounded(effects.mT).double(), free, free
        spread = covariance.diagonal(dim1=1, dim2=2)
        for _ in range(3):
            wanted = wanted.where((low <= values) & (values <= high), values.clamp(low, high))
            held = wanted != free
            system = covariance * held[:, :, None] * held[:, None] + (1e-3 * spread + 1e-12).diag_embed()
            force = torch.cholesky_solve((wanted - free).double()[..., None], torch.linalg.cholesky(system))
            values = (free + (covariance @ force)[..., 0].to(free)).where(~held, wanted)
        self.mean += (effects @ force.to(effects))[..., 0]
        self.mean[:, constants].clamp_(*self.limits)

    def _refine_sites(self, mean: Tensor, covariance: Tensor, signs: Tensor) -> None:
        """A site that would widen the posterior is kept weak instead, which keeps the matrix definite."""
        n, old, sites = self.n, self.sites.double(), torch.zeros_like(self.sites)
        variance = covariance.diagonal(dim1=1, dim2=2)

        marginal = _inverse(_pairs(covariance, n))
        site = torch.stack([old[0, :, :n], old[2, :, :n], old[2, :, :n], old[0, :, n : 2 * n]], -1)
        cavity = marginal - (1 - 1e-6) * site.unflatten(-1, (2, 2))
        vector = _times(marginal, _paired(mean, n)) - _paired(old[1], n)
        tilted_mean, tilted = self.wiring(cavity, vector, signs)
        unit = torch.stack([2 * self.wiring.usual_size, self.wiring.scale.max()]).double()
        site = _at_least_one((_inverse(tilted) - cavity) * unit.outer(unit)) / unit.outer(unit)
        sites[0, :, : 2 * n] = site.diagonal(dim1=2, dim2=3).mT.flatten(1)
        sites[1, :, : 2 * n] = (_times(cavity + site, tilted_mean) - vector).mT.flatten(1)
        sites[2, :, :n] = site[..., 0, 1]

        reaching, own = self.reaching, self.own.gather(1, self.candidates)
        cavity = (1 / variance - old[0])[:, reaching].clamp_min(1e-3)
        vector = (mean / variance - old[1])[:, reaching]
        tilted_mean, tilted = self.electrodes(cavity, vector, own > 0)
        site = (1 / tilted - cavity).clamp_min(OWN_REACH_SPREAD**-2)
        both = torch.stack([site, (cavity + site) * tilted_mean - vector])
        known = (OWN_REACH_SPREAD * own).clamp_min(0.01) ** -2
        sites[:2, :, reaching] = both.where(own == 0, torch.stack([known, known * own]))

        self.sites.lerp_(sites, DAMPING)
        constants = mean[:, self.cell].clone()
        constants[:, -3:].clamp_(*self.limits)  # or a few cells that fit nothing would lead all others astray
        usual, spread = self.cells(constants, variance[:, self.cell])
        self.sites[0, :, self.cell], self.sites[1, :, self.cell] = 1 / spread, usual / spread


def _paired(values: Tensor, n: int) -> Tensor:
    """Return each pair's starting weight and multiplier [N, N, 2] among `values` [N, D]."""
    return values[:, : 2 * n].unflatten(1, (2, n)).mT


def _pairs(covariance: Tensor, n: int) -> Tensor:
    """Return their covariance [N, N, 2, 2]."""
    blocks = covariance[:, : 2 * n, : 2 * n].unflatten(2, (2, n)).unflatten(1, (2, n))
    return blocks.diagonal(dim1=2, dim2=4).permute(0, 3, 1, 2)


# For matrices [..., 2, 2], which in closed form are many times faster than through LAPACK.


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def _inverse(matrices: Tensor) -> Tensor:
    a, b, _, d = matrices.flatten(-2).unbind(-1)
    return (torch.stack([d, -b, -b, a], -1) / (a * d - b * b)[..., None]).unflatten(-1, (2, 2))


def _at_least_one(matrices: Tensor) -> Tensor:
    """Raise the eigenvalues of symmetric matrices to 1."""
    a, b, _, d = matrices.flatten(-2).unbind(-1)
    middle, radius = (a + d) / 2, torch.hypot((a - d) / 2, b).clamp_min(1e-30)
    low, high, identity = (middle - radius).clamp_min(1), (middle + radius).clamp_min(1), torch.eye(2).to(a)
    shape = (matrices - middle[..., None, None] * identity) * ((high - low) / (2 * radius))[..., None, None]
    return shape + ((high + low) / 2)[..., None, None] * identity
