"""Write report.html, for one run or for several, from their stored files alone."""

import operator
import shlex
from collections.abc import Iterable
from pathlib import Path

from stimtrain.errors import InputError
from stimtrain.monitoring import summary
from stimtrain.monitoring.pictures import RATE
from stimtrain.report import charts, rule
from stimtrain.report.render import GENERATOR, render
from stimtrain.report.replay import Replay
from stimtrain.report.tasks import association, classification, control, memory, regression, ring
from stimtrain.runs.run_folder import RunFolder
from stimtrain.runs.stored_run import StoredRun, load_run
from stimtrain.tasks.and_gate import LEARNED_ERROR
from stimtrain.tasks.association import DARK, LIT
from stimtrain.tasks.ring import CUED_ERROR, HELD_ERROR, HELD_PEAK
from stimtrain.tasks.structure import LEARNED_COST
from stimtrain.training.diagnostics import CellMap

REPORT, TABLE = "report.html", "results.csv"
_TASKS = {"association": association, "classification": classification, "ring": ring}
_TASKS |= dict.fromkeys(("memory", "sequence_classification"), memory)
_TASKS |= {"control": control, "regression": regression}
_TESTS = {"above": operator.gt, "below": operator.lt, "at most": operator.le, "at least": operator.ge}
_PASS_MARKS = {  # metric: its name, its unit, and what it must be
    "min_lit": ("dimmest lit output", f" {RATE}", "above", LIT),
    "max_dark": ("brightest dark output", f" {RATE}", "below", DARK),
    "singular_value": ("largest singular value", "", "below", 1),
    "structural_cost": ("structural cost", "", "at most", LEARNED_COST),
    "mean_squared_error": ("mean squared error", "", "below", LEARNED_ERROR),
    "cued_error": ("error during the cue", "°", "at most", CUED_ERROR),
    "held_error": ("error after the cue", "°", "at most", HELD_ERROR),
    "held_peak": ("weakest held bump", f" {RATE}", "at least", HELD_PEAK),
}


def write_run_report(folder: str | Path) -> Path:
    """Draw the run in `folder`, finished or not, and return the path of its page."""
    return _write(Path(folder), REPORT, run_page(load_run(folder)))


def write_sweep_report(folders: Iterable[str | Path], out_dir: str | Path) -> Path:
    """Compare the runs in `folders`, failed ones included, in report.html and results.csv in `out_dir`."""
    from stimtrain.report.jobs import CSV_START, read_jobs, results_csv  # pandas is slow to import
    from stimtrain.report.sweep import sweep_page

    out_dir = Path(out_dir)
    if (out_dir / "result.json").exists():
        raise InputError(f"{out_dir} is a run's folder, whose own report would be lost: choose another")
    for name, mark in ((REPORT, GENERATOR), (TABLE, CSV_START)):
        if (file := out_dir / name).exists() and mark.encode() not in file.read_bytes()[:300]:
            raise InputError(f"{file} was not written by stimtrain: move it, or choose another folder")
    jobs = read_jobs(map(Path, folders))
    _write(out_dir, TABLE, results_csv(jobs))
    return _write(out_dir, REPORT, sweep_page(jobs, out_dir))


def run_page(run: StoredRun) -> str:
    """Fill run.html, which includes the template of the task's kind."""
    marks, metrics = _pass_marks(run), run.result["metrics"]
    return render(
        "run.html",
        replay=Replay(run),
        marks=marks,
        passed=[name for name, (*_, test, mark) in marks.items() if _TESTS[test](metrics[name], mark)],
        cells=CellMap.of(run.diagnostics),
        command=shlex.join(["stimtrain", *run.overrides]),
        summary=summary,
        charts=charts,
        rule=rule,
        classification=classification,
        own=_TASKS.get(run.task["kind"]),
    )


def _pass_marks(run: StoredRun) -> dict[str, tuple[str, str, str, float]]:
    result, marks = run.result, {} if run.task["kind"] == "custom" else dict(_PASS_MARKS)
    is_stdp = run.settings.get("tissue.plasticity") == "stdp" or run.settings.get("tissue") == "STDPTissue"
    if is_stdp or result["judged_on"] == "true responses" or result["test"] == "recorded responses":
        marks.pop("singular_value", None)  # the test rested on the responses alone
    if run.task["kind"] in ("classification", "memory", "sequence_classification", "regression"):
        score = "r2" if "r2" in run.task else "accuracy"
        judged = f"true_{score}" if f"true_{score}" in result["metrics"] else score
        marks[judged] = (judged.replace("_", " "), "", "at least", run.task[score])
    if run.task["kind"] == "control":
        for name in ("return", "later_return"):
            marks[name] = (name.replace("_", " "), "", "at least", run.task["min_return"])
    return {metric: mark for metric, mark in marks.items() if result["metrics"].get(metric) is not None}


def _write(folder: Path, name: str, text: str) -> Path:
    RunFolder(folder).write_bytes(name, text.encode(errors="replace"))
    return folder / name
