"""The response model fitted to a set of recordings, with its scores."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stimtrain.errors import InputError
from stimtrain.estimation.recordings import gaps, quality, validation
from stimtrain.estimation.recordings.response_model import ResponseModel, fit_response_model
from stimtrain.estimation.recordings.ridge import fit_ridge
from stimtrain.estimation.recordings.trainability import Proposal
from stimtrain.estimation.recordings.trials import Patterns, Recordings, as_matrix
from stimtrain.estimation.recordings.validation import Predictor, Split, cross_validate, r_squared
from stimtrain.randomness import stream
from stimtrain.rig.clock import Clock

PENALTY = 0.25  # on |R| at level 0, times the root of the number of patterns
LEVELS = 5  # of it on either side, a factor of 3 apart
RIDGE_LEVELS = 14  # a factor of 2 apart
SWITCHES = 1024  # of an electrode, amid recorded stimuli of the others, to see what all of them reach
REACHED = 0.5  # standard deviations of a channel's count
LEAST_LEAD = 0.01  # in R2 over ridge, that is worth a more complex model
LEAST_R2 = 0.05  # below which a model is said to predict nothing


@dataclass(frozen=True, eq=False, repr=False)
class RecordingFit:
    """What `fit_recordings` returns. A figure that the recordings cannot give is NaN.

    Attributes:
        model: fitted to all trials. Its `network` is a `Network`, as the twin's estimate is.
        penalty: the strength of its prior, as chosen by cross-validation.
        held_out, ridge_held_out: [scored trials, channels], each predicted by a fit to the other folds.
    """

    recordings: Recordings
    model: ResponseModel
    penalty: float
    split: Split
    held_out: np.ndarray
    ridge_held_out: np.ndarray

    @classmethod
    def of(cls, recordings: Recordings, seed: int) -> "RecordingFit":
        recordings.check_for_fit()
        split, patterns = Split.of(recordings, stream(seed, "folds")), recordings.patterns()
        variance = patterns.stimulation.var(0).mean()

        def strength(patterns: Patterns, level: int) -> float:
            return PENALTY * 3.0**level / len(patterns.repeats) ** 0.5

        def network(patterns: Patterns, level: int) -> ResponseModel:
            return fit_response_model(
                recordings, patterns, strength(patterns, level), stream(seed, "batches")
            )

        def ridge(patterns: Patterns, level: int) -> Predictor:
            return fit_ridge(patterns.stimulation, patterns.means, 16 * variance * 2.0**level)

        _, ridge_held_out = cross_validate(recordings, split, ridge, RIDGE_LEVELS)
        level, held_out = cross_validate(recordings, split, lambda *given: network(*given).predict, LEVELS)
        model = network(patterns, level)
        return cls(recordings, model, strength(patterns, level), split, held_out, ridge_held_out)

    def predict(self, stimulation: Any) -> np.ndarray:
        """Return the expected counts [trials, channels] under `stimulation` [trials, electrodes].

        One stimulus [electrodes] gives [channels].
        """
        sent, electrodes = as_matrix(stimulation, "stimulation"), len(self.recordings.electrodes)
        if np.ndim(stimulation) == 1 and len(sent) == electrodes > 1:
            return self.model.predict(sent[:, 0])
        if sent.shape[1] != electrodes:
            shape = tuple(np.shape(stimulation))
            raise InputError(f"stimulation must be [trials, {electrodes}] as in the fit, got shape {shape}")
        return self.model.predict(sent)

    @cached_property
    def scored_counts(self) -> np.ndarray:
        return self.recordings.counts[self.split.scored]

    @cached_property
    def r2(self) -> float:
        return r_squared(self.scored_counts, self.held_out)

    @cached_property
    def ridge_r2(self) -> float:
        return r_squared(self.scored_counts, self.ridge_held_out)

    @cached_property
    def channel_r2(self) -> np.ndarray:
        return validation.channel_r_squared(self.scored_counts, self.held_out)

    @cached_property
    def standard_error(self) -> float:
        """That of `r2 - ridge_r2`."""
        groups = self.split.group[self.split.scored]
        return validation.standard_error(self.scored_counts, self.held_out, self.ridge_held_out, groups)

    @property
    def beats_ridge(self) -> bool:
        """Whether the model predicts something, and is ahead by two standard errors and `LEAST_LEAD`."""
        return self.r2 >= LEAST_R2 and self.r2 - self.ridge_r2 > max(2 * self.standard_error, LEAST_LEAD)

    @cached_property
    def noise_ceiling(self) -> float:
        return validation.noise_ceiling(self.recordings.patterns(self.split.scored), self.scored_counts)

    @cached_property
    def faults(self) -> list[quality.Fault]:
        """The dead and the stuck channels."""
        return quality.faulty_channels(self.recordings.counts)

    @cached_property
    def is_sound(self) -> np.ndarray:
        """[channels], whether each is free of faults."""
        return ~np.isin(np.arange(len(self.recordings.channels)), [fault.channel for fault in self.faults])

    @cached_property
    def fano_factors(self) -> np.ndarray:
        """[channels], with NaN for a faulty one, and for all if the values are not whole counts."""
        factors = quality.fano_factors(self.recordings.patterns())
        return np.where(self.is_sound & self.recordings.are_counts, factors, np.nan)

    @property
    def fano_factor(self) -> float:
        """The channels' mean, each weighted by its spikes."""
        known, spikes = np.isfinite(self.fano_factors), np.nansum(self.recordings.counts, 0)
        return float(np.average(self.fano_factors[known], weights=spikes[known])) if known.any() else np.nan

    @cached_property
    def expected(self) -> np.ndarray:
        """[trials, channels], the model's counts for the recorded trials."""
        patterns = self.recordings.patterns()
        return self.model.predict(patterns.stimulation)[patterns.index]

    @cached_property
    def drift(self) -> quality.Drift:
        return quality.Drift.of(self.recordings.counts, self.expected)

    @cached_property
    def bursts(self) -> np.ndarray | None:
        """[trials], whether a network burst fell into each. None if there are too few sound channels."""
        return quality.bursting_trials(self.recordings, self.expected, self.is_sound)

    @cached_property
    def proposal(self) -> Proposal:
        """Inputs and outputs for a task, among the sound channels that the model predicts."""
        return Proposal.of(self.recordings, self.model, self.is_sound & (self.channel_r2 >= LEAST_R2))

    @cached_property
    def added_counts(self) -> np.ndarray:
        """[electrodes, channels], the count that an electrode adds between its least and its most.

        It includes what travels through the network, and is averaged over stimuli of the other electrodes.
        """
        stimulation = self.recordings.stimulation
        order = stream(0, "backgrounds").permutation(len(stimulation))
        backgrounds = stimulation[order[: np.clip(SWITCHES // stimulation.shape[1], 2, 32)]]
        switched = np.tile(backgrounds, (2, stimulation.shape[1], 1, 1))
        for electrode, column in enumerate(stimulation.T):
            switched[:, electrode, :, electrode] = [[column.min()], [column.max()]]
        least, most = self.model.predict(switched)
        return (most - least).mean(1)

    @property
    def effects(self) -> np.ndarray:
        """`added_counts` in hertz, taking a default probe's length if the window is not known.

        Signed responses keep their own unit.
        """
        recordings = self.recordings
        return self.added_counts / (1 if recordings.is_signed else recordings.seconds or Clock.probe_seconds)

    @cached_property
    def reaches(self) -> np.ndarray:
        """[electrodes, channels], whether the effect exceeds half the deviation of the channel's count."""
        deviation = np.sqrt(gaps.variance(self.recordings.counts))
        return (abs(self.added_counts) > REACHED * deviation) & (deviation > 0)

    @property
    def verdict(self) -> str:
        if self.beats_ridge:
            return "The model predicts better than ridge regression"
        if max(self.r2, self.ridge_r2) >= LEAST_R2:
            return "The model does no better than ridge regression"
        return "The model does no better than ridge regression, and neither predicts the responses"

    def __repr__(self) -> str:
        ceiling = "unknown" if np.isnan(self.noise_ceiling) else f"{self.noise_ceiling:.2f}"
        return (
            f"{self.verdict}: held-out R2 {self.r2:.2f}, ridge {self.ridge_r2:.2f}, noise ceiling {ceiling}."
        )
