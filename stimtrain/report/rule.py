"""The charts of a measured rule: what one bout at given rates does to a typical synapse."""

from collections.abc import Iterator

import numpy as np
import torch
from matplotlib.axes import Axes

from stimtrain.model.measured_rule import MeasuredRule
from stimtrain.report.drawing import DASHED, FAINT, color
from stimtrain.runs.stored_run import StoredRun

TYPES = {"excitatory": 1.0, "inhibitory": -1.0}
POINTS, BAND = 60, (5, 95)  # along the presynaptic rate; and the percentiles of the rule's draws


def pairs(run: StoredRun) -> Iterator[tuple[str, str, float]]:
    """Yield the presynaptic and the postsynaptic type, and a typical size, wherever there are synapses."""
    for pre, sign in TYPES.items():
        for post, post_sign in TYPES.items():
            sizes = np.abs(run.estimate[run.signs == post_sign][:, run.signs == sign])
            if sizes.any():  # weighted by size, so that the many synapses that are absent do not count
                yield pre, post, float(np.square(sizes).sum() / sizes.sum())


def change(ax: Axes, run: StoredRun, pre: str, post: str, size: float) -> None:
    rule, hertz = run.rule, run.clock.max_hertz
    assert rule is not None
    signs, top = torch.tensor([TYPES[post], TYPES[pre]]).double(), float(rule.knots[-1])
    weights, across = size * signs.expand(2, 2), torch.linspace(0, top, POINTS).double()
    rules = [
        MeasuredRule(rule.knots, each).for_cycle(rule.time_constant) for each in (rule.tables, *rule.draws)
    ]
    for index, level in enumerate((0, top / 2, top)):
        rates = torch.stack([torch.full_like(across, level), across], 1)
        later = torch.stack([each.step(weights, rates, signs, torch.ones(2, 2))[:, 0, 1] for each in rules])
        best, *draws = 100 * (later.abs().numpy() / size - 1)
        ax.fill_between(
            hertz * across, *np.percentile(draws, BAND, 0), color=color(index), alpha=0.2, linewidth=0
        )
        ax.plot(hertz * across, best, color=color(index), label=f"postsynaptic {hertz * level:.0f} Hz")
    ax.axhline(0, color=FAINT, **DASHED)
    ax.set(xlabel="presynaptic rate (Hz)", ylabel="change of size (%)", xlim=(0, hertz * top))
