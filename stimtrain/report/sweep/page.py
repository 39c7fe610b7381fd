"""The page that compares runs: a table of all jobs, and figures for each task among them."""

import math
import os
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from stimtrain.report.drawing.markup import FULL, Html, card, count, document, join, number, table, tag, tiles
from stimtrain.report.drawing.style import GREEN
from stimtrain.report.run.verdict import unsettled_note
from stimtrain.report.sweep import comparison
from stimtrain.report.sweep.comparison import Groups
from stimtrain.report.sweep.jobs import Job, distinguishing_settings


def sweep_page(jobs: Sequence[Job], out_dir: Path) -> str:
    swept = distinguishing_settings(jobs)
    sections: dict[str, Sequence[Html | None]] = {
        "Results": [
            _grid(jobs, *swept) if len(swept) == 2 else None,
            _summary(_grouped(jobs, swept), swept),
            _all_jobs(jobs, swept, out_dir),
            _failures(jobs, out_dir),
        ]
    }
    by_task = defaultdict(list)
    for job in jobs:
        if job.digest:
            by_task[job.digest.task["name"], job.digest.task["kind"]].append(job)
    for (name, _), members in by_task.items():
        groups = _grouped(members, distinguishing_settings(members))
        sections[f"{name}: learning"] = comparison.learning(groups)
        sections[f"{name}: representation"] = comparison.representation(groups)
    sections["Notes"] = [unsettled_note(sum(job.digest.unsettled for job in jobs if job.digest))]
    learned = sum(job.outcome == "learned" for job in jobs)
    title = f"{learned:,} of {count(len(jobs), 'run')} learned"
    return document(title, _header(jobs, swept, title), sections)


def _grouped(jobs: Sequence[Job], keys: Sequence[str]) -> Groups:
    groups = defaultdict(list)
    for job in jobs:
        label = ", ".join(f"{key}={job.shown(key)}" for key in keys if key in job.settings)
        groups[label or ("defaults" if keys else "all seeds")].append(job)
    return groups


def _header(jobs: Sequence[Job], swept: Sequence[str], title: str) -> Html:
    outcomes = Counter(job.outcome for job in jobs)
    varied = [*swept, *(["seed"] if len({job.shown("seed") for job in jobs}) > 1 else [])]
    figures = {
        outcome: number(amount)
        for outcome, amount in sorted(outcomes.items(), key=lambda item: item[0] != "learned")
    }
    if needed := _cycles_needed(jobs):
        figures["median cycles of those that learned"] = number(statistics.median(needed))
        figures["their median tissue minutes"] = number(_median_minutes(jobs))
    return join(
        tag("h1", title, class_="good" if set(outcomes) == {"learned"} else None),
        tag("p", f"They differ in {', '.join(varied)}." if varied else "They share all their settings."),
        tiles(figures),
    )


def _cycles_needed(jobs: Sequence[Job]) -> list[int]:
    return [job.cycles_needed for job in jobs if job.outcome == "learned" and job.cycles_needed is not None]


def _median_minutes(jobs: Sequence[Job]) -> float | None:
    minutes = [job.result["tissue_minutes"] for job in jobs if job.outcome == "learned"]
    return statistics.median(minutes) if minutes else None


def _held_out(jobs: Sequence[Job]) -> list[float]:
    return [value for job in jobs if (value := job.metrics.get("test_accuracy")) is not None]


def _grid(jobs: Sequence[Job], down: str, across: str) -> Html:
    cells = defaultdict(list)
    for job in jobs:
        cells[job.shown(down), job.shown(across)].append(job)
    columns = _values(jobs, across)
    rows = [
        [f"{down}={row}", *(_grid_cell(cells[row, column]) for column in columns)]
        for row in _values(jobs, down)
    ]
    return card(
        f"{down} by {across}",
        "The greener a cell, the more of its runs learned. Minutes are the median tissue time of those that "
        "did, and accuracy is the median on held-out rows.",
        table(["", *(f"{across}={column}" for column in columns)], rows, "grid"),
        width=FULL,
    )


def _values(jobs: Sequence[Job], key: str) -> list[str]:
    """Return the values that `key` takes, with numbers in rising order. An unreadable job has none."""
    values = {job.shown(key): job.settings.get(key) for job in jobs if job.digest or key in job.settings}
    numbers = {shown: value for shown, value in values.items() if isinstance(value, int | float)}
    return sorted(values, key=lambda shown: numbers.get(shown, -math.inf))


def _grid_cell(jobs: Sequence[Job]) -> Html:
    if not jobs:
        return tag("div", "not run")
    learned = sum(job.outcome == "learned" for job in jobs)
    unfinished = sum(job.result["status"] != "finished" for job in jobs)
    minutes, accuracies = _median_minutes(jobs), _held_out(jobs)
    notes = [
        None if minutes is None else f"{number(minutes)} min",
        f"accuracy {statistics.median(accuracies):.2f}" if accuracies else None,
        f"{unfinished} unfinished" if unfinished else None,
    ]
    shade = f"background:{GREEN}{round(0x70 * learned / len(jobs)):02x}" if learned else None
    return tag(
        "div", tag("b", f"{learned} of {len(jobs)} learned"), ", ".join(filter(None, notes)), style=shade
    )


def _summary(groups: Groups, swept: Sequence[str]) -> Html | None:
    if not swept or all(len(jobs) == 1 for jobs in groups.values()):
        return None
    rows, is_tested = [], any(map(_held_out, groups.values()))
    for jobs in groups.values():
        needed = _cycles_needed(jobs)
        times = [job.result["wall_seconds"] for job in jobs if job.result["status"] == "finished"]
        figures: list[float | None] = [statistics.median(needed), max(needed)] if needed else [None, None]
        figures += [_median_minutes(jobs), statistics.median(times) if times else None]
        figures += [statistics.median(tests) if (tests := _held_out(jobs)) else None] * is_tested
        rows.append(
            [*(jobs[0].shown(key) for key in swept), f"{len(needed)} of {len(jobs)}", *map(_cell, figures)]
        )
    header = [
        *swept,
        "learned",
        "median cycles",
        "most cycles",
        "median tissue minutes",
        "median wall time (s)",
        *["median held-out accuracy"] * is_tested,
    ]
    caption = "Cycles and minutes count only the runs that learned, and wall time only those that finished."
    return card("By setting", caption, table(header, rows, "data"), width=FULL)


def _all_jobs(jobs: Sequence[Job], swept: Sequence[str], out_dir: Path) -> Html:
    metrics = list(dict.fromkeys(name for job in jobs for name in job.metrics))
    columns: dict[str, list[Any]] = {
        "run": [_link(job, out_dir) for job in jobs],
        **{key: [job.shown(key) for job in jobs] for key in (*swept, "seed")},
        "outcome": [_outcome(job) for job in jobs],
        "cycles run": [_cell(job.result.get("cycles")) for job in jobs],
        "tissue minutes": [_cell(job.result.get("tissue_minutes")) for job in jobs],
        "separated at": [_cell(job.result.get("separated_at")) for job in jobs],
        "lasts at rest (min)": [_cell(job.result.get("lasts_at_rest_minutes")) for job in jobs],
        "attractor": [_cell(job.attractor) for job in jobs],
        "wall time (s)": [_cell(job.result.get("wall_seconds")) for job in jobs],
    }
    measured = [(name.replace("_", " "), [_cell(job.metrics.get(name)) for job in jobs]) for name in metrics]
    header, cells = zip(
        *((name, cells) for name, cells in [*columns.items(), *measured] if any(cells)), strict=True
    )
    return card(
        "Every run",
        "A run's name opens its own report, if it has one. results.csv holds this table in full precision.",
        table(header, zip(*cells, strict=True), "data"),
        width=FULL,
    )


def _failures(jobs: Sequence[Job], out_dir: Path) -> Html | None:
    failed = [job for job in jobs if job.result.get("error")]
    rows = [(_link(job, out_dir), tag("span", job.result["error"], class_="prose")) for job in failed]
    caption = "A job that raised leaves its traceback in error.txt, in its own folder."
    return card("Failures", caption, table(["run", "cause"], rows, "data"), width=FULL) if rows else None


def _outcome(job: Job) -> Html:
    return tag("b", job.outcome, class_="good" if job.outcome == "learned" else "bad")


def _cell(value: Any) -> str:
    return "" if value is None else number(value)


def _link(job: Job, out_dir: Path) -> Html | str:
    page = job.folder / "report.html"
    if not page.is_file() or page.resolve().drive != out_dir.resolve().drive:
        return job.name
    return tag("a", job.name, href=quote(Path(os.path.relpath(page.resolve(), out_dir.resolve())).as_posix()))
