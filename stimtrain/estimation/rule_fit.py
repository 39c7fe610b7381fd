"""Fits the plasticity rule (the paper's Eq. 2) from the same recordings that track the weights."""

import torch
from torch import Tensor, nn

from stimtrain.errors import InputError
from stimtrain.estimation.synapses import Evidence, Synapses
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule

TERM_NAMES = ("post_pre", "pre", "post2_pre", "size_post2", "size", "bound")
PRIOR_SPREAD = (1.0, 0.15, 1.0, 1.0, 0.03, 0.5)  # of each term's coefficient
MEMORY = 0.97  # per cycle: early evidence was read through a wrong rule, and must fade


def polynomial(rule: PlasticityRule) -> PolynomialRule:
    """Return `rule`, or raise `InputError` if it has no coefficients to fit."""
    if not isinstance(rule, PolynomialRule):
        raise InputError(f"learn_rule needs a PolynomialRule, not {type(rule).__name__}")
    return rule


class FittedRule(PolynomialRule):
    """A polynomial rule whose coefficients are free. The bound, gain and dt stay as assumed."""

    table: Tensor  # [terms, 2], for excitatory and inhibitory synapses

    def __init__(self, assumed: PolynomialRule) -> None:
        super().__init__(assumed.bound, assumed.gain, assumed.dt)
        self.register_buffer("table", torch.stack(assumed.coefficients()).reshape(len(self.TERMS), 2).clone())

    def coefficients(self) -> list[Tensor]:
        return list(self.table[:, :, None, None])


class RuleFit(nn.Module):
    """Recursive least squares on the coefficients, in which every predicted weight is linear.

    The weights' filter absorbs part of a wrong rule's error each cycle. Tracking what remains of each
    coefficient's effect keeps the two from counting the same evidence (a two-stage Kalman filter).
    """

    sensitivity: Tensor  # [N, N, coefficients], of each estimated weight
    information: Tensor  # [coefficients, coefficients]

    def __init__(self, assumed: PolynomialRule, n: int) -> None:
        super().__init__()
        self.rule = FittedRule(assumed)
        count = self.rule.table.numel()
        self.register_buffer("sensitivity", torch.zeros(n, n, count, dtype=torch.float64))
        self.register_buffer("information", torch.zeros(count, count, dtype=torch.float64))

    def advance(
        self, before: Tensor, rates: Tensor, synapses: Synapses, alive: Tensor, cycles: float = 1.0
    ) -> None:
        """Follow so many `cycles` at `rates` [N] that started from the weights `before`."""
        rule, signs = self.rule, synapses.signs
        terms = torch.stack(torch.broadcast_tensors(*rule.terms(before, rates[:, None], rates, signs)), -1)
        by_type = terms.unsqueeze(-1) * torch.stack([signs > 0, signs < 0], -1)[:, None]
        pace = cycles * rule.gain * rule.dt * synapses.existence() * synapses.pace
        self.sensitivity += pace.unsqueeze(-1) * by_type.flatten(2)
        self.sensitivity *= alive.unsqueeze(-1)

    def correct(self, evidence: Evidence) -> Tensor:
        """Refit, and return the change [N, N] that this implies for the predicted weights."""
        design = evidence.rates @ self.sensitivity
        whitened = evidence.inverse @ design
        self.information = MEMORY * self.information + torch.einsum("ipk,ipl->kl", design, whitened)
        prior = design.new_tensor(PRIOR_SPREAD).repeat_interleave(2) ** -2
        damped = self.information + torch.diag(prior + 1e-9 * self.information.diagonal())
        step = torch.linalg.solve(damped, torch.einsum("ipk,ip->k", whitened, evidence.innovations))
        self.rule.table += step.reshape(-1, 2)
        return self.sensitivity @ step

    def absorb(self, evidence: Evidence) -> None:
        """Take out of the sensitivity what the weights' own correction is about to explain."""
        whitened = evidence.inverse @ (evidence.rates @ self.sensitivity)
        self.sensitivity -= evidence.variance.unsqueeze(-1) * (evidence.rates.T @ whitened)

    def diagnostics(self) -> dict[str, float]:
        return {
            f"rule/{term}/{kind}": value
            for term, pair in zip(TERM_NAMES, self.rule.table.tolist(), strict=True)
            for kind, value in zip(("excitatory", "inhibitory"), pair, strict=True)
        }
