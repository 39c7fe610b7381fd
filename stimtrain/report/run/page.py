"""Which figures a run's page has, and in which order, for each kind of task."""

from collections.abc import Callable, Sequence

from stimtrain.report.drawing.markup import FULL, Html, document
from stimtrain.report.run import calibration, minutes, protocol, timeline, verdict, weights
from stimtrain.report.run.replay import Replay
from stimtrain.report.tasks import and_gate, animations, association, bulk, classification, ring
from stimtrain.runs.stored_run import StoredRun

Sections = dict[str, Sequence[Html | None]]


def run_page(run: StoredRun) -> str:
    replay = Replay(run)
    sections: Sections = {
        "Learning": [],  # comes first, and is filled below
        "Minutes": minutes.cards(replay),
        "Calibration": calibration.cards(replay),
    }
    if len(run.snapshots):
        sections |= _LAYOUTS.get(run.task["kind"], _custom)(replay)
    sections["Rule fit"] = timeline.rule_fit(replay)
    sections["Settings"] = verdict.settings(replay)
    return document(
        f"{verdict.task_name(replay)}: {verdict.headline(replay)}", verdict.header(replay), sections
    )


def _association(replay: Replay) -> Sections:
    is_moving = replay.n_cycles and len(replay.frames) > 1
    return {
        "Learning": [
            association.emergence(replay),
            timeline.costs(replay, height=320),
            protocol.stimulation(replay),
            association.traces(replay),
            association.margin(replay),
            association.singular_value(replay),
        ],
        "Animations": [animations.network_formation(replay), animations.activity_patterns(replay)]
        if is_moving
        else [],
        "Weights": [weights.final_matrix(replay), weights.change_matrix(replay), weights.histogram(replay)],
        "Representation": [
            *association.mixtures(replay),
            association.subspace(replay),
            *bulk.scatters(replay),
            bulk.self_overlap(replay),
            bulk.active_fractions(replay),
            bulk.separating_fractions(replay),
        ],
        "Control": _control(replay),
    }


def _classification(replay: Replay) -> Sections:
    return {
        "Learning": [
            *classification.cards(replay),
            protocol.stimulation(replay),
            timeline.costs(replay),
            classification.loop_gain(replay),
        ],
        "Weights": [weights.final_matrix(replay), weights.change_matrix(replay), weights.histogram(replay)],
        "Control": _control(replay),
    }


def _ring(replay: Replay) -> Sections:
    return {
        "Learning": [
            ring.emergence(replay),
            timeline.costs(replay) if "target" in replay.task else timeline.costs(replay, FULL),
            weights.against_target(replay),
            protocol.stimulation(replay),
            *ring.fourier_modes(replay),
        ],
        "Attractor": [*ring.attractor(replay), ring.errors(replay)],
        "Weights": [weights.final_matrix(replay), weights.residual(replay), weights.histogram(replay)],
        "Control": _control(replay),
    }


def _structure(replay: Replay) -> Sections:
    return {
        "Learning": [
            weights.structure_emergence(replay),
            timeline.costs(replay),
            weights.against_target(replay),
            protocol.stimulation(replay),
        ],
        "Weights": [weights.final_matrix(replay), weights.residual(replay), weights.histogram(replay)],
        "Control": _control(replay),
    }


def _and_gate(replay: Replay) -> Sections:
    return {"Learning": and_gate.learning(replay), "Control": _optimisation(replay)}


def _custom(replay: Replay) -> Sections:
    return {
        "Learning": [timeline.costs(replay, FULL), protocol.stimulation(replay), *timeline.metrics(replay)],
        "Weights": [weights.final_matrix(replay), weights.change_matrix(replay), weights.histogram(replay)],
        "Control": _control(replay),
    }


def _control(replay: Replay) -> list[Html | None]:
    return [*_optimisation(replay), protocol.recordings(replay)]


def _optimisation(replay: Replay) -> list[Html | None]:
    cards = (timeline.cosine, timeline.inner_objective, timeline.relaxation, timeline.estimate_error)
    return [draw(replay) for draw in cards]


_LAYOUTS: dict[str, Callable[[Replay], Sections]] = {
    "association": _association,
    "classification": _classification,
    "ring": _ring,
    "structure": _structure,
    "and_gate": _and_gate,
}
