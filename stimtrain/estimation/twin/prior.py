"""Priors on a tissue's wiring, reach and cells. Each starts wide, and is fitted to all cells together.

The sparse ones take a cavity, which is what all else says of an unknown, as a precision and the precision
times the mean. They return the mean and the variance once the prior is applied.
"""

import torch
from torch import Tensor, nn

SIZES = 0.004 * 2.2 ** torch.arange(6.0)  # a synapse starts near one of these
REACHES = 0.04 * 3.0 ** torch.arange(4.0)  # and an electrode's reach is near one of these, or 0
WIDTH = 0.4  # the standard deviation around each of them, relative to it
FIRST_DENSITY, FIRST_INHIBITORY = 0.3, 0.25
DAMPING = 0.4  # the cavities of a row's synapses all hold the same evidence on their sum
GUESS_COUNT = 10.0  # how many observations a first guess is worth
SPIKE = 1e-4  # the variance that stands for exactly 0, relative to that of the unknown's usual values


class WiringPrior(nn.Module):
    """Each pair has no synapse, or one of its presynaptic cell's type, with a start and a multiplier.

    Starting sizes follow a mixture over `SIZES`. A multiplier is about the product of a gain of its type,
    one of its row and one of its column. All of this is fitted by expectation maximisation.

    Attributes:
        existence: [N, N], the probability of a synapse.
        inhibitory: [N], the probability that a cell is.
        start: [2, N, N], the mean and the standard deviation of the starting size, if there is a synapse.
        gains: [2, N], the logarithms of the rows' and the columns' gains.
        spreads: [3], the standard deviations of those, and of the multipliers around their products.
    """

    def __init__(self, n: int) -> None:
        super().__init__()
        # [2, sizes], of all pairs, by type
        self.shares: Tensor = nn.Buffer(torch.full((2, len(SIZES)), FIRST_DENSITY / len(SIZES)))
        self.scale: Tensor = nn.Buffer(torch.ones(2))  # [2], the types' gains
        self.gains: Tensor = nn.Buffer(torch.zeros(2, n))
        self.spreads: Tensor = nn.Buffer(torch.full((3,), WIDTH))
        self.existence: Tensor = nn.Buffer(torch.full((n, n), FIRST_DENSITY).fill_diagonal_(0))
        self.inhibitory: Tensor = nn.Buffer(torch.full((n,), FIRST_INHIBITORY))
        self.start: Tensor = nn.Buffer(torch.full((2, n, n), 0.01))

    @property
    def usual_size(self) -> Tensor:
        """The root mean square of the synapses' starting sizes."""
        return ((self.shares @ SIZES.to(self.shares).square()).sum() / self.shares.sum()).sqrt()

    def forward(self, precision: Tensor, information: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means [N, N, 2] and covariances [N, N, 2, 2] of the starting weights and multipliers.

        Args:
            precision, information: the cavity, in those shapes.
            signs: [N], the types under which the potential synapses were followed.
        """
        types = information.new_tensor([1, -1]).view(2, 1, 1, 1)
        sizes, is_own = SIZES.to(types).view(1, -1, 1, 1), types == signs
        gain = self.scale.view(2, 1, 1, 1) * (self.gains[0, :, None] + self.gains[1]).exp()
        # A column's sizes follow the rule of its present type, and fit the other only roughly.
        spread = (self.spreads[2] ** 2 + WIDTH**2 * ~is_own) * gain**2
        ratio, means, covariances = _slabs(
            precision, information, (types * sizes, types * gain), ((WIDTH * sizes) ** 2, spread)
        )
        ratio.diagonal(dim1=2, dim2=3).fill_(-100)  # a synapse onto itself cannot be told from a cell's gain
        top = ratio.amax((0, 1)).relu()
        likelihood, absent = (ratio - top).clamp_min(-200).exp(), (-top).clamp_min(-200).exp()
        for _ in range(4):
            chance = self._weigh(likelihood, absent)
        self.existence = chance.sum((0, 1)).to(self.existence)

        mean = [(chance * part).sum((0, 1)) for part in means]
        aa, am, mm = (
            (chance * (covariance + means[i] * means[j])).sum((0, 1)) - mean[i] * mean[j]
            for covariance, (i, j) in zip(covariances, ((0, 0), (0, 1), (1, 1)), strict=True)
        )
        aa, mm = aa + SPIKE * self.usual_size**2, mm + SPIKE
        self._refit_start(likelihood, means[0] * types, covariances[0])
        self._refit_gains(chance * is_own, means[1] * types / gain, covariances[2] / gain**2, signs)
        return torch.stack(mean, -1), torch.stack([aa, am, am, mm], -1).unflatten(-1, (2, 2))

    def _weigh(self, likelihood: Tensor, absent: Tensor) -> Tensor:
        """Refit the types and the shares, and return each slab's probability [2, sizes, N, N]."""
        shares = self.shares.to(likelihood)
        present = shares[:, :, None, None] * likelihood
        support = present.sum(1) + (1 - shares.sum(1))[:, None, None] * absent
        for_inhibition = (support[1] / support[0]).log().clamp(-8, 8).fill_diagonal_(0)  # no one row decides
        odds = for_inhibition.sum(0) + shares.new_tensor(FIRST_INHIBITORY).logit()
        self.inhibitory = odds.sigmoid().to(self.inhibitory)
        inhibitory = odds.clamp(-12, 12).sigmoid()
        by_type = torch.stack([1 - inhibitory, inhibitory])
        chance = present * (by_type[:, None] / support)[:, None]
        guess = 10 * GUESS_COUNT  # pairs
        counts = chance.sum((2, 3)) + guess * FIRST_DENSITY / len(SIZES)
        self.shares = (counts / ((len(odds) - 1) * by_type.sum(1, keepdim=True) + guess)).to(self.shares)
        return chance

    def _refit_start(self, likelihood: Tensor, sizes: Tensor, variances: Tensor) -> None:
        by_type = torch.stack([1 - self.inhibitory, self.inhibitory])[:, None, None]
        chance = self.shares[:, :, None, None] * by_type * likelihood
        chance = chance / chance.sum((0, 1))
        mean = (chance * sizes).sum((0, 1))
        spread = (chance * (variances + (sizes - mean).square())).sum((0, 1)).sqrt()
        self.start = torch.stack([mean, spread]).clamp(1e-3, float(SIZES[-1])).to(self.start)

    def _refit_gains(self, chance: Tensor, relative: Tensor, variance: Tensor, signs: Tensor) -> None:
        """Take a Newton step, given each slab's multiplier and its `variance`, `relative` to the expected."""
        usual = self.spreads[2] ** 2
        # Each multiplier counts by how much the recordings say of it. Many that are hardly seen would
        # together follow any slow trend, such as drift.
        seen = (1 - variance / usual).clamp(0, 1)
        slope, curvature = ((chance * seen * part).sum((0, 1)) / usual for part in (relative - 1, seen))
        excess = (chance * seen * ((relative - 1).square() + variance - usual)).sum()
        spreads = [*self.spreads[:2], usual + excess / usual / (curvature.sum() + GUESS_COUNT / usual)]
        for kind, columns in enumerate((signs > 0, signs < 0)):
            step = slope[:, columns].sum() / (curvature[:, columns].sum() + GUESS_COUNT / usual)
            self.scale[kind] *= (DAMPING * step.clamp(-0.3, 0.3)).exp()
            slope[:, columns] -= step * curvature[:, columns]
        for axis, gains in enumerate(self.gains):
            prior = self.spreads[axis] ** -2
            total = curvature.sum(1 - axis) + prior
            step = DAMPING * ((slope.sum(1 - axis) - prior * gains) / total).clamp(-0.3, 0.3)
            gains += step.to(gains)
            self.scale *= gains.mean().exp()
            gains -= gains.mean()
            slope -= step.unsqueeze(1 - axis) * curvature
            spreads[axis] = (gains.square() + 1 / total).mean()
        self.spreads = torch.stack(spreads).clamp(0.1**2, 0.6**2).sqrt().to(self.spreads)


def _slabs(
    precision: Tensor, information: Tensor, means: tuple[Tensor, Tensor], variances: tuple[Tensor, Tensor]
) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """Combine a cavity on two unknowns with priors that have these independent `means` and `variances`.

    Returns:
        Each prior's log-likelihood ratio to exactly 0, the two means, and the covariance's three entries.
    """
    aa, mm = (precision[..., k, k] + 1 / variances[k] for k in (0, 1))
    a, m = (information[..., k] + means[k] / variances[k] for k in (0, 1))
    am = precision[..., 0, 1]
    determinant = aa * mm - am.square()
    start, multiplier = (mm * a - am * m) / determinant, (aa * m - am * a) / determinant
    volume = (determinant * variances[0] * variances[1]).log()
    ratio = a * start + m * multiplier - means[0] ** 2 / variances[0] - means[1] ** 2 / variances[1] - volume
    return ratio / 2, [start, multiplier], [mm / determinant, -am / determinant, aa / determinant]


class ReachPrior(nn.Module):
    """An electrode misses a cell, or reaches it by about one of `REACHES`, in shares that are fitted.

    Args:
        pairs: of a cell and an electrode, in all. Those that are no candidates count as misses.
    """

    def __init__(self, pairs: int) -> None:
        super().__init__()
        self._pairs = pairs
        self.shares: Tensor = nn.Buffer(torch.full((len(REACHES),), 0.1 / len(REACHES)))

    def forward(self, precision: Tensor, information: Tensor, is_own: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance [N, candidates] of the reach.

        Known contacts are left out of the prior's fit.
        """
        usual = REACHES.to(precision)[:, None, None]
        spread = (WIDTH * usual) ** 2
        variances = 1 / (precision + 1 / spread)
        means = variances * (information + usual / spread)
        ratio = (means**2 / variances - usual**2 / spread + (variances / spread).log()) / 2
        odds = ratio + (self.shares / (1 - self.shares.sum())).log()[:, None, None]
        chance = torch.cat([odds, torch.zeros_like(odds[:1])]).softmax(0)[:-1]
        counts = (chance * ~is_own).sum((1, 2)) + 1
        self.shares = (counts / (self._pairs + 2 * len(REACHES))).to(self.shares)
        mean = (chance * means).sum(0)
        return mean, (chance * (variances + means**2)).sum(0) - mean**2 + SPIKE * float(REACHES[1]) ** 2


class CellPrior(nn.Module):
    """A Gaussian over the population for each of a cell's own constants, fitted to the cells."""

    def __init__(self, mean: Tensor, spread: Tensor) -> None:
        super().__init__()
        self.mean: Tensor = nn.Buffer(mean.clone())
        self.variance: Tensor = nn.Buffer(spread.square())
        self.first_variance: Tensor = nn.Buffer(spread.square(), persistent=False)

    def forward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Refit to each cell's posterior `mean` and `variance` [N, constants], and return the prior's."""
        usual = mean.mean(0).to(self.mean)
        self.mean = torch.cat([usual[:-1], usual.new_zeros(1)])  # readings are taken to be right on average
        squares = ((mean - usual).square() + variance).sum(0).to(self.mean)
        self.variance = (squares + self.first_variance) / (len(mean) + 3)
        return self.mean, self.variance
