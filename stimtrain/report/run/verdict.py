"""The top and the bottom of a run's page: how it ended, and how it was set up."""

import operator
import shlex
from collections.abc import Mapping
from typing import Any

from stimtrain.report.drawing.markup import FULL, Html, card, count, duration, join, number, table, tag, tiles
from stimtrain.report.drawing.style import RATE, TAU
from stimtrain.report.run.replay import Replay
from stimtrain.tasks import and_gate, association, ring, structure

_TESTS = {"above": operator.gt, "below": operator.lt, "at most": operator.le, "at least": operator.ge}
_PASS_MARKS = {  # metric: its name, its unit, and what it must be
    "min_lit": ("dimmest lit output", f" {RATE}", "above", association.LIT),
    "max_dark": ("brightest dark output", f" {RATE}", "below", association.DARK),
    "singular_value": ("largest singular value", "", "below", 1),
    "structural_cost": ("structural cost", "", "at most", structure.LEARNED_COST),
    "mean_squared_error": ("mean squared error", "", "below", and_gate.LEARNED_ERROR),
    "cued_error": ("error during the cue", "°", "at most", ring.CUED_ERROR),
    "held_error": ("error after the cue", "°", "at most", ring.HELD_ERROR),
    "held_peak": ("weakest held bump", f" {RATE}", "at least", ring.HELD_PEAK),
}


def outcome(result: dict[str, Any]) -> str:
    """Learned or not learned; or the status of a run that has not finished."""
    if result["status"] != "finished":
        return str(result["status"])
    return "learned" if result["success"] else "not learned"


def task_name(replay: Replay) -> str:
    return str(replay.task.get("name") or replay.run.settings.get("task", "run"))


def headline(replay: Replay) -> str:
    result, learned_at = replay.run.result, replay.run.result.get("learned_at")
    if outcome(result) != "learned":
        ending = (
            "no longer learned"
            if outcome(result) == "not learned" and replay.upkeep_from is not None
            else outcome(result)
        )
        return f"{ending} after {count(replay.n_cycles, 'cycle')}"
    if learned_at in (None, replay.n_cycles):
        return f"learned in {count(replay.n_cycles, 'cycle')}"
    return f"learned in {count(learned_at, 'cycle')}, and holds at cycle {replay.n_cycles:,}"


def header(replay: Replay) -> Html:
    run, result = replay.run, replay.run.result
    parts = [
        f"{name} {run.settings[name]}"
        for name in (
            "task.dataset",
            "task.file",
            "wiring",
            "controller",
            "estimator",
            "rule",
            "tissue",
            "seed",
        )
        if run.settings.get(name) not in (None, "own")
    ]
    setup = ", ".join([count(replay.n_neurons, "neuron"), *parts] if replay.n_neurons else parts)
    probing = round(result["tissue_minutes"] - run.clock.seconds(replay.n_cycles) / 60, 1)
    figures = {
        "of tissue time": f"{result['tissue_minutes']:,.1f} min",
        "of it on probes": probing > 0 and f"{probing:,.1f} min",
        "confidence in the recorded responses": result.get("success")
        and result.get("confidence")
        and f"{min(result['confidence'], 0.999):.1%}",
        "it must last": replay.task.get("lasts") and f"{replay.task['lasts']:g} min",
        "it lasts at rest": _lasting(result.get("lasts_at_rest_minutes")),
        "it lasts in use": _lasting(result.get("lasts_in_use_minutes")),
        "wall time": duration(result.get("wall_seconds", 0)),
        "first separated": result.get("separated_at") is not None and f"cycle {result['separated_at']:,}",
        "mean |stimulation| in upkeep": replay.upkeep_from is not None
        and f"{number(result.get('upkeep_mean_stimulation'))} {RATE}",
        "first probes": result.get("first_probes") and number(result["first_probes"]),
        "probes a cycle": result.get("probes_per_cycle") and number(result["probes_per_cycle"]),
    }
    is_builtin = replay.task["kind"] != "custom"
    unjudged = ["singular_value"] * (not replay.judges_singular_value)
    marks = {name: mark for name, mark in _PASS_MARKS.items() if name not in unjudged}
    metrics = dict(result.get("metrics") or {})
    if replay.task["kind"] == "classification":
        judged = "true_accuracy" if "true_accuracy" in metrics else "accuracy"
        marks[judged] = (judged.replace("_", " "), "", "at least", replay.task["accuracy"])
        if metrics.get("test_accuracy") is not None:
            value, low, high = (metrics.pop(f"test_accuracy{end}") for end in ("", "_low", "_high"))
            shown = f"{value:.3f} ({low:.2f} to {high:.2f})"
            if bursts := metrics.pop("test_bursts", 0):
                shown += f", without {count(bursts, 'trial')} in a burst"
            metrics = {"held-out accuracy": shown} | metrics
    checks = [_check(name, value, is_builtin, marks) for name, value in metrics.items()]
    return join(
        tag(
            "h1",
            f"{task_name(replay)}: ",
            tag("span", headline(replay), class_="good" if outcome(result) == "learned" else "bad"),
        ),
        tag("p", setup, f". Judged on {result['judged_on']}." if result.get("judged_on") else None),
        tiles({label: value for label, value in figures.items() if value}),
        tag("div", checks, class_="checks"),
        [tag("div", notice, class_="notice") for notice in _notices(replay)],
    )


def settings(replay: Replay) -> list[Html]:
    """The last card to draw, since it counts the responses that the others computed."""
    run = replay.run
    command = tag("p", tag("code", shlex.join(["stimtrain", *run.overrides]))) if run.overrides else None
    rows = [
        (name, tag("span", value, class_="prose"))
        for name, value in run.settings.items()
        if value is not None
    ]
    listing = tag("details", tag("summary", f"All {len(rows)} settings"), table(None, rows, "data"))
    units = (
        f"Rates and stimulation are in units of the maximal rate {RATE}, and {TAU} is the membrane time "
        "constant."
    )
    return [
        card("How this run was set up", units, command, listing, unsettled_note(replay.unsettled), width=FULL)
    ]


def _lasting(minutes: float | None) -> str | None:
    """A simulator is followed only for so long, and checked only now and then."""
    return None if minutes is None else f"≥ {minutes:g} min" if minutes else "under a cycle"


def _check(
    metric: str, value: Any, is_builtin: bool, marks: Mapping[str, tuple[str, str, str, float]]
) -> Html:
    if not is_builtin or metric not in marks or value is None:
        return tag(
            "span",
            f"{metric.replace('_', ' ')} ",
            tag("b", number(value)),
            f" {RATE}" * (is_builtin and metric == "margin"),
        )
    label, unit, relation, mark = marks[metric]
    shown = f"{value:.6g}" if number(value) == number(mark) else number(value)  # 0.9996 is not 1
    sign, style = ("✓", "good") if _TESTS[relation](value, mark) else ("✗", "bad")
    return tag(
        "span",
        f"{sign} {label} ",
        tag("b", shown + unit),
        f" ({relation} {mark:g} passes)",
        class_=style,
    )


def _notices(replay: Replay) -> list[str]:
    result = replay.run.result
    notices = [str(result["error"])] if result.get("error") else []
    if result.get("reason"):
        notices.append(f"Reason: {result['reason']}.")
    if result.get("lost_channels"):
        notices.append(f"Left out: {'; '.join(map(str, result['lost_channels']))}.")
    if result.get("ignites_in_minutes") is not None:
        notices.append(
            f"At rest, the tissue is forecast to ignite after {result['ignites_in_minutes']:.0f} minutes."
        )
    for name, noun, cause in (("bursts", "trial", "with a burst"), ("gaps", "reading", "not recorded")):
        if amount := (result.get("left_out") or {}).get(name):
            notices.append(f"The last test left out {count(amount, noun)} {cause}.")
    if result.get("quietings"):
        notices.append(
            f"{count(result['quietings'], 'recording')} went above limits.rate, and the rig was told to "
            "quiet the tissue."
        )
    if result.get("learned_at") is not None and (
        result.get("learned_lost_at") or outcome(result) == "not learned"
    ):
        lost_at = result.get("learned_lost_at") or replay.n_cycles
        notices.append(
            f"It counted as learned at cycle {result['learned_at']:,}, but did not pass at cycle {lost_at:,}."
            + " It passes again at the end." * bool(result["success"])
        )
    if result.get("separated_lost_at"):
        notices.append(f"The outputs stopped being separated at cycle {result['separated_lost_at']:,}.")
    if result.get("judged_on") == "spike counts":
        notices.append(
            "The verdict rests on spike counts. The costs and responses drawn below are those of the "
            "rate model with this tissue's weights."
        )
    if result.get("judged_on") == "true responses":
        is_classification = replay.task["kind"] == "classification"
        own = (
            "the accuracies and the trials" if is_classification else "the outputs' pictures and their traces"
        )
        notices.append(
            f"The verdict, the task's cost, {own} are the tissue's own responses. All "
            "other responses are those of the rate model with the weights among the seen cells."
        )
    if not len(replay.run.snapshots):
        notices.append("The run stopped before its first estimate, so there is nothing to draw.")
    elif replay.run.weights is None:
        notices.append(
            "This tissue's true weights are unknown, so weights, and the responses computed from "
            "them, are the estimate's."
        )
    return notices


def unsettled_note(responses: int) -> Html | None:
    if not responses:
        return None
    return tag(
        "p",
        f"{count(responses, 'response')} computed for these figures had not settled after 300 "
        f"{TAU}; the state at that moment is drawn.",
    )
