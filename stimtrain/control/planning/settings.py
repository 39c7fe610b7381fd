"""The look-ahead's fine tuning. Rates and amplitudes are in units of r_max; an untrained loss is near 1."""

from dataclasses import dataclass

from stimtrain.ranges import Amount, Positive, PositiveCount, Share, checked


@checked("Settings")
@dataclass(frozen=True)
class Settings:
    """What `Lookahead(settings=...)` takes."""

    # The loss.
    rate_price: Amount = 10.0  # of each squared rate above the highest that a plan may evoke
    range_price: Amount = 0.3  # of each squared current that the electrodes cannot supply, in a plan of rates
    usable: Share = 0.9  # of the highest rate and the lowest amplitude, which leaves room for errors
    checks: PositiveCount = 4  # of a kept task on the way, each for a solve; a rest gets twice as many

    # A graded task on a wiring that is in doubt; see `Descent.is_drawn`.
    draws: PositiveCount = 64  # from the belief, which the steps of a descent take in turn
    judged_draws: PositiveCount = 8  # of those, over which two plans are compared
    doubt: Amount = 0.7  # factor on how far each draw is from the mean
    early_price: Amount = 1.0  # of the loss on the way, against that at the end
    drawn_slope: Amount = 0.1  # the least that a cell shows to the gradient; see `Rollout`
    lookout: Share = 0.5  # of the horizon, that such a plan looks ahead

    # When a graded task is past its best; see `Trend`.
    smoothing: Positive = 0.025  # of the horizon, over which the score is averaged
    gain_at_stake: Amount = 0.1  # in the score, from which a stall is not waited out
    stall: Amount = 0.15  # of the cycles that the best score took, to wait for a better one
    fall: Positive = 0.03  # below the best score

    # One descent.
    start: Share = 0.2  # the largest control in a gentle random plan, too weak to ignite the network
    amplitude_step: Positive = 8.0  # factor on the step size; good amplitudes lie at the ends of their range
    review_share: Share = 0.1  # of the step size, for a plan that is nearly right
    leak: Amount = 1.4  # of the gradient through synapses at zero; it fades as the descent ends
    structural_leak: Amount = 0.3  # more misleads, where the target itself has many synapses near zero
    borrowed_weight: Amount = 0.4  # onto each neuron from those of the other type; see `PlanLoss`
    warm_up_steps: PositiveCount = 10  # over which the step size rises, while the optimiser's averages fill
    calm_decay: Share = 0.99  # factor on the last calm plan at each retreat, as it may be on the very edge

    # Brief cycles, in which feedback holds the rates.
    fast_pace: Positive = 3.0  # from which that is the default
    jitter: Amount = 0.06  # on each control in each step of a descent: about the error that feedback leaves
    input_price: Amount = (
        0.5  # of a segment's squared synaptic input, since errors in it may exceed the range
    )
    fastest_rise: Positive = 0.1  # of a rate in a cycle, since an overshoot may feed on itself
    held_gain: Share = 0.6  # the loop gain among the firing cells, which feedback is too slow to check
    held_caution: Positive = 10.0  # factor on the price of a higher one
    held_step: Positive = 2.0  # in place of `amplitude_step`, since rates within the range then matter

    # The length of a plan.
    stretch: Amount = 0.5  # the relative change in length that a descent at the full step size makes up for
    search_share: Share = 0.3  # of the step size and the steps, with which a new plan is first resized
    time_price: Amount = 1.2  # of one horizon's cycles, in the logarithm of the loss
    hopeless_loss: Positive = 0.15  # from which a task that only passes or fails is far from passing
    patience: Positive = 10.0  # time is then so many times cheaper, since stopping would leave nothing
    loss_floor: Positive = 0.005  # a loss below it is hardly worth lowering

    # Replanning.
    reviews: PositiveCount = 30  # in the course of a run
    closing: Share = 0.25  # of the horizon, the last, in which even a plan that works is revised
    short_plan: Share = 0.12  # of the horizon, for upkeep and after a plan has run out
    usual_size: PositiveCount = 125  # neurons; beyond, horizon, segments and steps fall as sqrt(this / N)
    thorough: Positive = 3.0  # factor on the steps and the segments under `effort=thorough`

    # Safety.
    highest_drive: Positive = 0.8  # the current behind the highest planned rate, well short of saturation
    ignition: Positive = 1.5  # times that current, beyond which the network has ignited
    overshoot: Positive = 0.1  # a rate this far above the predicted one is no small error
    weakening: Share = 0.85  # factor on a stimulus that overshoots
    recovery: Positive = 1.05  # factor after one that did not; slower, since overshooting does more harm


DEFAULTS = Settings()
