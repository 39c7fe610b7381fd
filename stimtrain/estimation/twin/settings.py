"""The twin's fine tuning. Currents and rates are in units of r_max."""

from dataclasses import dataclass

from stimtrain.ranges import Amount, Positive, PositiveCount, Share, checked


@checked("TwinSettings")
@dataclass(frozen=True)
class TwinSettings:
    """What the twin cannot fit, as `TwinEstimator(settings=...)` takes it."""

    memory: Share = 0.998  # of evidence, per cycle, since synapses slowly stray from the rule
    drift: Amount = 0.012  # by which a threshold, or the input from unseen cells, may wander in an hour
    burst_seconds: Positive = 0.3  # how long a network burst lasts, which a count of spikes cannot show
    electrodes_a_cell: PositiveCount = 12  # the most whose reach is fitted at a time
    block: Positive = 1.2  # probes a channel, between two fits of a survey
    most_blocks: PositiveCount = 20  # in a survey
    survey_error: Share = 0.2  # a survey ends once the weights' relative error is expected to be below this
    visible_spread: Positive = 0.19  # of the cells' summed weights, at which counts show synapses plainly
    excitable: Positive = 0.45  # a cell's mean summed weight, from which the tissue is surveyed as it is
    longest_wait: PositiveCount = 80  # cycles, after which it is too
    exploration: PositiveCount = 24  # cycles at varied rates, from which the rule's form is first fitted
    revision: PositiveCount = 4  # cycles between updates of the fit
    input_error: Positive = 0.002  # the current that the fit may miss in an output, under a task's input
