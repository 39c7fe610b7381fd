"""The response model fitted to a set of recordings, with its scores."""

from functools import cached_property
from typing import Any

import numpy as np

from stimtrain.errors import InputError
from stimtrain.estimation.recordings import gaps, quality, validation
from stimtrain.estimation.recordings.response_model import ResponseModel, fit_response_model
from stimtrain.estimation.recordings.trainability import Proposal
from stimtrain.estimation.recordings.trials import Patterns, Recordings, as_matrix
from stimtrain.estimation.recordings.validation import Predictor, Split, cross_validate, r_squared
from stimtrain.randomness import stream
from stimtrain.rig.trial import Clock

PENALTY = 0.25  # on |R| at level 0, times the root of the number of patterns
LEVELS = 5  # of it on either side, a factor of 3 apart
RIDGE_LEVELS = 14  # a factor of 2 apart
SWITCHES = 1024  # of an electrode, amid recorded stimuli of the others, to see what all of them reach
REACHED = 0.5  # standard deviations of a channel's count
LEAST_LEAD = 0.01  # in R2 over ridge, that is worth a more complex model
LEAST_R2 = 0.05  # below which a model is said to predict nothing


class RecordingFit:
    """What `fit_recordings` returns. A figure that the recordings cannot give is NaN.

    Attributes:
        model: fitted to all trials, at the penalty that cross-validation chose.
        held_out, ridge_held_out: [scored trials, channels], each predicted by a fit to the other folds.
        standard_error: that of `r2 - ridge_r2`.
        faults: the dead and the stuck channels. `is_sound` [channels] marks the others.
        fano_factors: [channels], with NaN for a faulty one, and for all if the values are not whole counts.
        bursts: [trials], whether a network burst fell into each. None if there are too few sound channels.
        proposal: inputs and outputs for a task, among the sound channels that the model predicts.
    """

    def __init__(self, recordings: Recordings, seed: int) -> None:
        recordings.check_for_fit()
        split, patterns = Split(recordings, stream(seed, "folds")), recordings.patterns()
        variance = patterns.stimulation.var(0).mean()

        def network(patterns: Patterns, level: int) -> ResponseModel:
            strength = PENALTY * 3.0**level / len(patterns.repeats) ** 0.5
            return fit_response_model(recordings, patterns, strength, stream(seed, "batches"))

        def ridge(patterns: Patterns, level: int) -> Predictor:
            return validation.fit_ridge(patterns.stimulation, patterns.means, 16 * variance * 2.0**level)

        _, ridge_held_out = cross_validate(recordings, split, ridge, RIDGE_LEVELS)
        level, held_out = cross_validate(recordings, split, lambda *given: network(*given).predict, LEVELS)
        self.recordings, self.split, self.model = recordings, split, network(patterns, level)
        self.held_out, self.ridge_held_out = held_out, ridge_held_out

        self.scored_counts = scored = recordings.counts[split.scored]
        self.r2, self.ridge_r2 = r_squared(scored, held_out), r_squared(scored, ridge_held_out)
        self.channel_r2 = validation.channel_r_squared(scored, held_out)
        groups = split.group[split.scored]
        self.standard_error = validation.standard_error(scored, held_out, ridge_held_out, groups)
        self.noise_ceiling = validation.noise_ceiling(recordings.patterns(split.scored), scored)

        self.faults = quality.faulty_channels(recordings.counts)
        self.is_sound = ~np.isin(range(len(recordings.channels)), [fault.channel for fault in self.faults])
        has_fano = self.is_sound & recordings.are_counts
        self.fano_factors = np.where(has_fano, quality.fano_factors(patterns), np.nan)
        expected = self.model.predict(patterns.stimulation)[patterns.index]
        self.drift = quality.Drift(recordings.counts, expected)
        self.bursts = quality.bursting_trials(recordings, expected, self.is_sound)
        self.proposal = Proposal(recordings, self.model, self.is_sound & (self.channel_r2 >= LEAST_R2))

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

    @property
    def beats_ridge(self) -> bool:
        """Whether the model predicts something, and is ahead by two standard errors and `LEAST_LEAD`."""
        return self.r2 >= LEAST_R2 and self.r2 - self.ridge_r2 > max(2 * self.standard_error, LEAST_LEAD)

    @property
    def fano_factor(self) -> float:
        """The channels' mean, each weighted by its spikes."""
        known, spikes = np.isfinite(self.fano_factors), np.nansum(self.recordings.counts, 0)
        return float(np.average(self.fano_factors[known], weights=spikes[known])) if known.any() else np.nan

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
