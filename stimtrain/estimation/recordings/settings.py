"""The fixed settings of a fit to recordings."""

from dataclasses import dataclass

from stimtrain.ranges import Positive, PositiveCount, Share, checked


@checked("Prior")
@dataclass(frozen=True)
class Prior:
    """What is expected of a network, in units in which its stimuli and rates are of the order of 1.

    Attributes:
        strength: of the penalty on |R| at level 0, times the root of the number of patterns.
        softness, saturation: of the curve that each channel starts from, and is drawn toward.
        curves: the relative penalty on the squared logarithms of a curve's departure from that one.
        weights: the relative penalty on |J|.
        strong_reach: beyond this the penalty on R grows as a logarithm, which spares the real contacts.
        largest_gain: around any loop of the network.
        sources: at most so many channels act on others, which keeps the time linear in the channels.
    """

    strength: Positive = 0.25
    softness: Positive = 0.3
    saturation: Positive = 0.5
    curves: Positive = 0.04
    weights: Positive = 0.2
    strong_reach: Positive = 0.08
    largest_gain: Share = 0.98
    sources: PositiveCount = 200


@checked("Search")
@dataclass(frozen=True)
class Search:
    """How the best network is looked for.

    Attributes:
        steps, batch: Adam's steps, and the patterns in each.
        learning_rate: of R and b. The curves take twice this, and J, whose many entries add up, a twelfth.
        levels: of the penalty on either side of level 0, a factor of 3 apart.
    """

    steps: PositiveCount = 250
    batch: PositiveCount = 256
    learning_rate: Positive = 0.12
    levels: PositiveCount = 5


@dataclass(frozen=True)
class Settings:
    prior: Prior = Prior()
    search: Search = Search()
