"""The look-ahead's fine tuning. Rates and amplitudes are in units of r_max; a naive loss is near 1."""

from dataclasses import dataclass

from stimtrain.ranges import Amount, Count, Factor, Positive, PositiveCount, Share, checked


@checked("LossSettings")
@dataclass(frozen=True)
class LossSettings:
    """What a plan is charged for, and how finely it is rolled out."""

    stable_feedback: Share = 0.8  # loop gain; a state is unstable from 1 on, and slow before that
    feedback_price: Amount = 0.05  # loss for each squared excess of loop gain
    range_price: Amount = 0.3  # loss for each squared amplitude outside the electrodes' range
    usable_low: Share = 0.9  # of the lowest amplitude, since true silence needs more than the threshold
    dose_price: Amount = 0.1  # loss for each squared excess of a row's dose, in a plan of rates
    usable_rate: Share = 0.95  # of the task's highest rate, so that small errors do not set off the back-off
    rate_price: Amount = 10.0  # loss for each squared rate above those, in a plan of amplitudes
    keeping_price: Amount = 2.0  # factor on a kept task's objective along the way
    waypoints: PositiveCount = 4  # checks of a kept task in one evaluation; each costs a solve
    rest_checks: PositiveCount = 2  # of a task that must last, spread over its rest; each costs a solve
    slope_floor: Amount = 1.0  # least slope of phi in the gradient, or a silenced neuron is never woken
    longest_move: Positive = 0.13  # of the rule's bound in an Euler step; descent exploits longer ones' error
    most_euler_steps: PositiveCount = 400  # in one roll-out, to bound its time
    most_work: PositiveCount = 1_200_000  # those steps times N^2, to bound it in large networks


@checked("DescentSettings")
@dataclass(frozen=True)
class DescentSettings:
    """The schedules within one descent. A descent's `explore` runs from 0 to 1."""

    warm_up_steps: PositiveCount = 10  # over which the step size rises, while the optimiser's averages fill
    cool_down: Share = 0.5  # of the steps, over which it falls to 0 so that the plan comes to rest
    leak: Amount = 1.4  # factor on `explore` times the share of steps left, for the straight-through leak
    least_explore: Amount = 0.5  # even a small revision needs some leak, or dead synapses stall it
    continuation: Share = 0.6  # of the steps, over which the extra weights fade; the rest refine without
    rounding: Share = 0.6  # of the steps, the last, over which amplitudes are fixed to levels
    highest_drive: Positive = 0.8  # current behind the highest planned rate, well short of saturation
    amplitude_step: Positive = 4.0  # factor on the step size; good amplitudes lie at the ends of their range
    first_retreat: Share = 0.1  # of the way to rest, from a start that ignites the network
    retreat: Share = 0.5  # of the way back to the last calm plan, from a step that does
    calm_decay: Share = 0.99  # factor on that plan at each retreat, as it may have been on the very edge


@checked("HorizonSettings")
@dataclass(frozen=True)
class HorizonSettings:
    """The search for the shortest plan. A stride is the ratio of one horizon to the next."""

    shortest: PositiveCount = 4  # cycles; fewer leave no room to gain a margin
    first_stride: Factor = 1.08  # a task's own guess is usually this close
    longest_stride: Factor = 1.8  # beyond it, the last plan is no useful warm start
    finest_stride: Factor = 1.015  # a finer one gains less than descents differ by chance
    near_loss: Positive = 0.04  # from which a few more cycles will do
    hopeless_loss: Positive = 0.15  # from which they will not
    cycle_price: Amount = 3e-4  # loss that a further cycle must save under noise, if no plan works
    warm_share: Share = 0.7  # of the step size and of `explore`, for a descent from a warm start
    gentle_start: Positive = 0.2  # the largest control in a random start, too weak to ignite the network
    gentle_share: Share = 0.6  # of its controls are above 0, so that segments differ
    strong_start: Share = 0.7  # of the top amplitude: a strong start's least, above Hebbian thresholds
    strong_share: Share = 0.8  # of its controls are above 0
    trim_from: PositiveCount = 3  # cycles a segment; with fewer, one cycle more or less is no small change
    steps_a_trial: PositiveCount = 10  # between tests of a plan being trimmed; a test costs several steps
    shrinking: Share = 0.008  # of the horizon after a passed test; descent makes up for it by the next
    growth: Share = 0.012  # of the horizon after a failed test, until one has passed
    first_trim_step: Share = 0.25  # of the step size; small, so that each plan on the way is a good one
    last_trim_step: Share = 0.06  # of the step size, as the trimming ends


@checked("ReplanningSettings")
@dataclass(frozen=True)
class ReplanningSettings:
    """When a plan that is being followed is optimised again, or replaced."""

    checks: PositiveCount = 40  # in the course of one plan; each costs a roll-out
    tolerated_rise: Factor = 1.005  # of the loss, below which replanning would gain nothing
    harmless_rise: Factor = 1.1  # of the loss, tolerated while the plan is still predicted to work
    fatal_rise: Factor = 2.0  # of the loss that the plan was made with, beyond which it is replaced
    closing: Share = 0.25  # of a plan, the last, in which it must still work, as little time is left
    step: Share = 0.2  # of the step size, since the plan is nearly right
    prolonging: Amount = 4.0  # factor on the review steps, in which a plan that is to end short may grow
    least_gain: Share = 0.25  # of the loss, without which a longer plan that still fails is not taken
    sequel: Share = 0.12  # of the task's horizon: the first guess when a plan has run out just short
    fitted_sequel: Share = 0.09  # of the cycles so far: the least, on a tissue fitted to noisy recordings
    sequel_reach: Positive = 4.0  # that horizon counts as at most this many times the last plan's cycles
    least_progress: Share = 0.85  # of the present loss, below which a sequel must end to be worth its risk
    telling_sequel: PositiveCount = 20  # cycles, in which a gain would stand out from the estimate's noise
    receding_reviews: PositiveCount = 6  # in the time that a receding plan spans
    receding_segments: PositiveCount = 12  # in it; with more, descent fits the estimate's errors
    receding_step: Share = 0.5  # of the step size in a review, since the plan has grown
    receding_steps: Positive = 1.5  # factor on the review's steps
    longest_sequel: Positive = 0.5  # of the task's horizon, under noise
    fitted_rounds: Count = 3  # of a later search, on a tissue fitted to noisy recordings
    spare: Factor = 1.22  # on the cycles of the first plan there, which falls about so far behind
    sequel_work: PositiveCount = 50_000_000  # a sequel's most steps times N^2, since the tissue is waiting


@checked("BackOffSettings")
@dataclass(frozen=True)
class BackOffSettings:
    """How stimuli are kept from saturating the tissue, from which weights do not return."""

    far: Positive = 0.1  # a rate this far above the planned one is no small error
    saturating: Share = 0.55  # of the maximal rate; above it the network has ignited
    weakening: Share = 0.85  # factor on the stimuli after a cycle that overshot
    recovery: Factor = 1.05  # factor after one that did not; slower, since overshooting does more harm


@checked("UpkeepSettings")
@dataclass(frozen=True)
class UpkeepSettings:
    """How a learned task is held, by rests and bouts of stimulation."""

    rest: PositiveCount = 5  # cycles; short enough for the estimate's forecast to hold
    bout: PositiveCount = 30  # cycles; enough to restore the margin with weak stimuli
    segments: PositiveCount = 15  # in a bout, which needs less variety than learning does
    steps: Count = 200  # of the optimiser on a bout
    step_size: Positive = 0.1  # of the top amplitude, since a bout starts from silence
    discount: Share = 0.1  # on the price of stimulation while the margin is thin, so as to restore it


@checked("EffortSettings")
@dataclass(frozen=True)
class EffortSettings:
    """The rough first plan of a large network, and what `effort=thorough` adds."""

    large_from: PositiveCount = 500  # neurons; beyond, a full search keeps the tissue waiting too long
    usual_size: PositiveCount = 125  # neurons; a rough plan's cycles and segments fall as sqrt(this / N)
    rough_steps: Share = 0.7  # of the steps; the rest of the work is done while stimuli are being held
    starts: PositiveCount = 16  # random plans for successive halving; fewer beyond `usual_size`
    ambition: Share = 0.87  # of the usual search's cycles, for those; from far fewer they end worse
    more_steps: Positive = 2.0  # factor on the steps, for each of their descents
    search_step: Positive = 2.0  # factor on the step size there, to leave poor minima
    more_segments: Factor = 3.0  # factor on the segments of the plan that is kept, and on its steps
    slack: Share = 0.4  # of the usual distance from an association's pass marks to its objective's aims
    steps_a_cycle: Count = 40  # in each of two descents, while a stimulus is being held
    rough_step: Share = 0.3  # of the step size in those, until the plan is first predicted to work
    fine_step: Share = 0.05  # from then on


@dataclass(frozen=True)
class Settings:
    """All of the above, as `Lookahead(settings=...)` takes them."""

    loss: LossSettings = LossSettings()
    descent: DescentSettings = DescentSettings()
    horizon: HorizonSettings = HorizonSettings()
    replanning: ReplanningSettings = ReplanningSettings()
    backoff: BackOffSettings = BackOffSettings()
    upkeep: UpkeepSettings = UpkeepSettings()
    effort: EffortSettings = EffortSettings()


DEFAULTS = Settings()
