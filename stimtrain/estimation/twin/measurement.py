"""Fits the tables of a `MeasuredRule` to how the probes' currents have changed over the run."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn

from stimtrain.estimation.twin.record import Rows
from stimtrain.model.measured_rule import MeasuredRule, interpolation, slowing
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.randomness import stream

KNOTS = torch.linspace(0, 1, 10) ** 1.5  # as shares of the highest; thresholds crowd at low rates
UNIT, SLOW = 0.1, 3e-5  # of a target; and a pace, per second, that takes hours to show
# The parts of each table's prior: over how many knots they vary, and their standard deviations.
TARGET_PRIOR, PACE_PRIOR = {6.0: 2.5, 2.0: 0.4}, {9.0: 5.0, 2.5: 0.6}
AT_REST = 0.5  # and that of the pace between silent cells. Were it fast, nothing could be taught
FASTEST = 1.5  # pace, per cycle. A cycle's counts cannot tell more from this
LONGEST_STEP = 2.0  # in the unknowns, over which a line holds
LONGEST_PROBING = 240.0  # seconds of probes in which the weights are taken as constant
ALIKE = 0.25  # the relative distance between two cycles' rates, below which they are taken together
TRUST = 0.25  # in a reading's precision. Errors of the wiring repeat in all probes, and would pass for change
COMMON_ERROR = 0.01  # of a cell's currents, which all those probes share
MOST_SYNAPSES = 32  # onto a cell, whose derivatives are followed
DRAWS = 32


class Span(NamedTuple):
    """Cycles at about the same rates, or probes in a row. Only probes have rows of readings."""

    seconds: float
    hats: Tensor  # [N, 2 K], see `interpolation`; the mean over the rows
    rates: Tensor  # [rows, N]
    currents: Tensor  # [rows, N], what synapses supplied
    precision: Tensor  # [rows, N]


class RuleMeasurement(nn.Module):
    """Gauss-Newton steps on the tables, with the wiring held as it is estimated.

    At each pair of knots a synapse approaches a target size at some pace. Paces differ by orders of magnitude
    between rules, and within one, so the unknowns are the target and the pace's logarithm. Their prior is a
    Gaussian process that favours no form, but only smoothness.

    Args:
        guess: the rule until the first fit.
        highest_rate: the last knot.

    Attributes:
        values: [2, 4, K * K], the unknowns. First by the postsynaptic type; then the target and the pace
            of excitatory synapses, and those of inhibitory ones.
        readings: the currents and their precision [2, rows, N] of the rows so far, in parts.
    """

    def __init__(self, guess: PlasticityRule, highest_rate: float, cycle_seconds: float) -> None:
        super().__init__()
        self._seconds, self.fastest = cycle_seconds, FASTEST / cycle_seconds
        self.knots: Tensor = nn.Buffer(highest_rate * KNOTS, persistent=False)
        self.prior: Tensor = nn.Buffer(_prior_precision(), persistent=False)
        self.values: Tensor = nn.Buffer(_as_values(guess, self.knots, cycle_seconds))
        self.draws: Tensor = nn.Buffer(self.values.repeat(DRAWS, 1, 1, 1))
        self.readings: list[Tensor] = []

    def rule(self) -> MeasuredRule:
        rule = MeasuredRule(self.knots, *(_tables(each, self.fastest) for each in (self.values, self.draws)))
        return rule.for_cycle(self._seconds)

    @torch.no_grad()
    def forward(self, rows: Rows, given: Tensor, synapses: "Synapses", steps: int) -> None:
        """Refit to all `rows` so far, in which the cells got the currents `given` [rows, N] from outside."""
        currents, precision = torch.cat(self.readings, 1).to(given)
        spans = list(self._spans(rows, currents - given, precision, synapses.signs))
        for _ in range(steps):
            misfit, slope, curvature = synapses.derivatives(spans, self.values)
            factor = torch.linalg.cholesky(curvature + self.prior)
            slope = slope - self.values.flatten(1) @ self.prior
            step = torch.cholesky_solve(slope[..., None], factor).view_as(self.values)
            step /= (step.abs().amax((1, 2), keepdim=True) / LONGEST_STEP).clamp_min(1)
            before, gain = misfit + self._surprise(self.values), torch.zeros_like(misfit)
            for _ in range(3):  # the two postsynaptic types are separate problems
                trial = self.values + step
                found = before - synapses.misfit(spans, trial) - self._surprise(trial)
                self.values, gain = trial.where((found > 0)[:, None, None], self.values), gain + found.relu()
                step = step / 3 * ((gain == 0)[:, None, None])
                if gain.all():
                    break
            if gain.max() < 2:
                break
        noise = torch.as_tensor(stream(0, "rule").normal(size=(*slope.shape, DRAWS))).to(factor)
        deviations = torch.linalg.solve_triangular(factor.mT, noise, upper=True)
        self.draws = self.values + deviations.permute(2, 0, 1).reshape(self.draws.shape)

    def get_extra_state(self) -> list[Tensor]:
        return [torch.cat([part.cpu() for part in self.readings], 1)] if self.readings else []

    def set_extra_state(self, state: list[Tensor]) -> None:
        self.readings = [part.to(self.values.device) for part in state]

    def _spans(self, rows: Rows, currents: Tensor, precision: Tensor, signs: Tensor) -> Iterator[Span]:
        """Join probes in a row, and cycles at about the same rates. Blank probes would only split those."""
        kept = ~rows.is_probe | rows.stimulation.any(1)
        rates, currents, precision = rows.rates[kept], currents[kept], precision[kept]
        seconds, is_probe = (rows.cycles[kept] * self._seconds).tolist(), rows.is_probe[kept].tolist()
        start = 0
        for stop in range(1, len(rates) + 1):
            held, part = sum(seconds[start:stop]), slice(start, stop)
            goes_on = stop < len(rates) and is_probe[stop] == is_probe[start] and held < LONGEST_PROBING
            if goes_on and (
                is_probe[start] or rates[stop].dist(rates[stop - 1]) < ALIKE * rates[stop].norm()
            ):
                continue
            hats, read = (
                interpolation(self.knots, rates[part], signs).mean(0),
                part if is_probe[start] else slice(0),
            )
            yield Span(held, hats, rates[read], currents[read], TRUST * precision[read])
            start = stop

    def _surprise(self, values: Tensor) -> Tensor:
        """Return minus the log prior [2]."""
        return (values.flatten(1) @ self.prior * values.flatten(1)).sum(1) / 2


class Synapses:
    """The estimated wiring, which follows given tables through the run.

    Args:
        starts, multipliers: [N, N], as in `PotentialSynapses`, but relative to each column's sign.
        sizes: [N, N], from which the potential synapses are followed.
    """

    def __init__(
        self, starts: Tensor, multipliers: Tensor, sizes: Tensor, signs: Tensor, fastest: float
    ) -> None:
        self.starts, self.multipliers, self.signs, self._fastest = starts, multipliers, signs, fastest
        self._sizes = sizes
        self._types = torch.stack([signs > 0, signs < 0])
        self._largest = multipliers.topk(min(MOST_SYNAPSES, len(signs))).indices

    def misfit(self, spans: list[Span], values: Tensor) -> Tensor:
        """Return minus the log-likelihood [2] of the currents in the cells of each type."""
        path = zip(spans, self._path(spans, values), strict=True)
        squares = sum(
            self._errors(span, sizes).square().sum(0) for span, (sizes, _) in path if len(span.rates)
        )
        return self._types.double() @ torch.as_tensor(squares).double() / 2

    def derivatives(self, spans: list[Span], values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the `misfit`, the log-likelihood's slope [2, P], and Fisher's information [2, P, P]."""
        largest, count, size = self._largest, len(KNOTS), values[0].numel()
        effects = self.starts.new_zeros(*largest.shape, 2, count * count)
        by_type = (self._types.T * self.signs[:, None])[largest][..., None]
        products, squares = values.new_zeros(2, size + 1, size + 1), self.starts.new_zeros(len(largest))
        for span, (sizes, slopes) in zip(spans, self._path(spans, values), strict=True):
            hats = span.hats[:, :count] + span.hats[:, count:]
            pairs = (hats[:, None, :, None] * hats[largest][:, :, None]).flatten(2)
            kept, *own = (slope.gather(1, largest) for slope in slopes)
            earlier = effects
            effects = torch.addcmul(
                kept[..., None, None] * effects, torch.stack(own, 2)[..., None], pairs[:, :, None]
            )
            if not len(span.rates):
                continue
            errors = self._errors(span, sizes)
            squares += errors.square().sum(0)
            inputs = _whitened(span.rates[:, largest], span.precision[..., None])
            rows = torch.cat([inputs, errors[..., None]], 2).transpose(0, 1)
            if rows.shape[1] > rows.shape[2]:  # fewer rows with the same products
                rows = torch.linalg.qr(rows, mode="r").R
            midway = (by_type * (earlier + effects).flatten(2)[:, :, None] / 2).flatten(2)
            design = torch.cat([rows[..., :-1] @ midway, rows[..., -1:]], 2)
            for kind, cells in enumerate(self._types):
                products[kind] += (own_rows := design[cells].flatten(0, 1)).T @ own_rows
        # From the growth and the decay to the unknowns.
        target, pace = _meanings(values.unflatten(1, (2, 2, 1)).movedim(2, 0), self._fastest)
        by_pace = pace * (1 - pace / self._fastest)
        products[:, :-1, :-1] += 1e-5 * products[:, :-1, :-1].diagonal(dim1=1, dim2=2).diag_embed()  # float32
        chain = torch.cat([UNIT * pace, by_pace], 2).flatten(1).diag_embed()
        chain += torch.cat([target * by_pace, 0 * pace], 2).flatten(1)[:, : -(count**2)].diag_embed(count**2)
        slope, curvature = (products[:, -1:, :-1] @ chain)[:, 0], chain.mT @ products[:, :-1, :-1] @ chain
        return self._types.double() @ squares.double() / 2, slope, curvature

    def _path(self, spans: list[Span], values: Tensor) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Yield the sizes midway through each span, and the slopes of those at its end.

        The slopes are in the sizes at its start, in the growth and in the decay.
        """
        sizes, potential, tables = self.starts, self._sizes, _tables(values, self._fastest).to(self.starts)
        for span in spans:
            growth, decay = span.seconds * span.hats @ tables @ span.hats.T
            (share, slope), drift = slowing(decay), self.multipliers * growth - decay * sizes
            potential = (potential + share * (growth - decay * potential)).relu()
            earlier, sizes = sizes, (sizes + share * drift) * (alive := potential > 0)
            slopes = 1 - share * decay, share * self.multipliers, slope * drift - share * earlier
            yield (earlier + sizes) / 2, [alive * slopes[0], *(span.seconds * alive * s for s in slopes[1:])]

    def _errors(self, span: Span, sizes: Tensor) -> Tensor:
        return _whitened(span.currents - span.rates @ (sizes * self.signs).T, span.precision)


def _whitened(values: Tensor, precision: Tensor) -> Tensor:
    """Return `values` [rows, ...] in standard deviations, given that the rows share a `COMMON_ERROR`."""
    total = precision.sum(0)
    mean = (precision * values).sum(0) / total.clamp_min(1e-9)
    return precision.sqrt() * (values - (1 - (1 + COMMON_ERROR**2 * total).rsqrt()) * mean)


def _meanings(values: Tensor, fastest: float) -> tuple[Tensor, Tensor]:
    """Return the targets and the paces for the unknowns [2, ...]. No pace exceeds the `fastest`."""
    return UNIT * values[0], 1 / (1 / fastest + (-values[1]).exp() / SLOW)


def _tables(values: Tensor, fastest: float) -> Tensor:
    """Return a `MeasuredRule`'s tables [..., 2, 2 K, 2 K] for the unknowns [..., 2, 4, K * K]."""
    count = len(KNOTS)
    target, pace = _meanings(
        values.unflatten(-1, (count, count)).unflatten(-3, (2, 2)).movedim(-3, 0), fastest
    )
    both = torch.stack([target * pace, pace], -5)
    return both.transpose(-3, -2).reshape(*values.shape[:-3], 2, 2 * count, 2 * count)


def _as_values(guess: PlasticityRule, knots: Tensor, cycle_seconds: float) -> Tensor:
    """Return the unknowns that give small synapses the growth that `guess` does."""
    values, size = torch.zeros(2, 4, len(knots) ** 2).double(), torch.full(2 * knots.shape, 0.01).double()
    for table, sign in ((0, 1), (2, -1)):
        with suppress(RuntimeError, IndexError):  # a rule that holds a value for each cell gives no guess
            change = guess.fork().cpu().change(sign * size, knots.double(), torch.full_like(size[0], sign))
            growth = (sign * change.detach().expand_as(size) / cycle_seconds / SLOW / UNIT).flatten()
            pace = (1 + (growth / 5).square()).sqrt()
            values[:, table], values[:, table + 1] = growth / pace, pace.log()
    return values


def _prior_precision() -> Tensor:
    """Return that of the unknowns for one postsynaptic type, [P, P], by Matérn's covariance."""
    places = torch.cartesian_prod(*2 * [torch.arange(len(KNOTS)).double()])
    distances = 3**0.5 * torch.cdist(places, places)
    target, pace = (
        torch.stack(
            [size**2 * (1 + distances / span) * (-distances / span).exp() for span, size in parts.items()]
        )
        .sum(0)
        .inverse()
        for parts in (TARGET_PRIOR, PACE_PRIOR)
    )
    pace[0, 0] += AT_REST**-2
    return torch.block_diag(target, pace, target, pace)
