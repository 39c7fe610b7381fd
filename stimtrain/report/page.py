"""Write report.html, for one run or for several, from their stored files alone."""

from collections.abc import Iterable
from pathlib import Path

from stimtrain.errors import InputError
from stimtrain.report.drawing.markup import GENERATOR
from stimtrain.report.drawing.style import styled
from stimtrain.report.run.page import run_page
from stimtrain.runs.run_folder import RunFolder
from stimtrain.runs.stored_run import load_run

REPORT, TABLE = "report.html", "results.csv"


def write_run_report(folder: str | Path) -> Path:
    """Draw the run in `folder`, finished or not, and return the path of its page."""
    run = load_run(folder)
    with styled():
        return _write(Path(folder), REPORT, run_page(run))


def write_sweep_report(folders: Iterable[str | Path], out_dir: str | Path) -> Path:
    """Compare the runs in `folders`, failed ones included, in report.html and results.csv in `out_dir`."""
    from stimtrain.report.sweep.jobs import CSV_START, read_jobs, results_csv
    from stimtrain.report.sweep.page import sweep_page

    out_dir = Path(out_dir)
    if (out_dir / "result.json").exists():
        raise InputError(f"{out_dir} is a run's folder, whose own report would be lost: choose another")
    for name, mark in ((REPORT, GENERATOR), (TABLE, CSV_START)):
        if (file := out_dir / name).exists() and mark.encode() not in file.read_bytes()[:300]:
            raise InputError(f"{file} was not written by stimtrain: move it, or choose another folder")
    jobs = read_jobs(map(Path, folders))
    _write(out_dir, TABLE, results_csv(jobs))
    with styled():
        return _write(out_dir, REPORT, sweep_page(jobs, out_dir))


def _write(folder: Path, name: str, text: str) -> Path:
    RunFolder(folder).write_bytes(name, text.encode(errors="replace"))
    return folder / name
