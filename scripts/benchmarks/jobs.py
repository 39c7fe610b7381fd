"""Runs the `stimtrain` command, one process a run, and keeps what each process cost."""

import json
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.cases import Case
from reproduction.parts import Run, last_of_each, part_folder
from stimtrain.errors import InputError
from stimtrain.runs.run_folder import RunFolder, read_file

COMMAND = (sys.executable, "-m", "stimtrain.cli")
QUICK = ("cycles=2", "report=false")


@dataclass(frozen=True)
class Workspace:
    """Attributes:
    project: the checkout, from which the cases' files are named.
    root: where runs and measurements are kept.
    quick: one seed and two cycles, to see that everything runs.
    against: the Python of another release, to time beside this one.
    """

    project: Path
    root: Path
    quick: bool = False
    workers: int = 1
    against: str | None = None

    def runs(self, case: Case) -> list[Run]:
        return [self._run(case, seed) for seed in range(1 if self.quick else case.seeds)]

    def outcomes(self, case: Case) -> list[dict[str, Any]]:
        """Each seed's result.json, with what its process cost; empty for a run that has not ended."""
        return [_outcome(run) for run in self.runs(case)]

    def read(self, name: str) -> dict[str, Any]:
        """A stored measurement; empty if there is none."""
        return _read_json(self.root / f"{name}.json")

    def write(self, name: str, record: dict[str, Any]) -> None:
        _write_json(self.root / f"{name}.json", record)

    def forget(self, case: Case) -> None:
        for run in self.runs(case):
            if run.folder.exists() and not RunFolder(run.folder).is_in_use():
                shutil.rmtree(run.folder)
                _cost_file(run).unlink(missing_ok=True)

    def finish(self, cases: Sequence[Case]) -> None:
        """Do the runs that are missing, in order."""
        pool = ThreadPoolExecutor(self.workers)
        try:
            list(pool.map(self._finish, [run for case in cases for run in self.runs(case)]))
        finally:
            pool.shutdown(cancel_futures=True)

    def execute(self, command: Sequence[str], log: Path) -> dict[str, Any]:
        """Run a process to its end on one thread, and return what it cost."""
        log.parent.mkdir(parents=True, exist_ok=True)
        environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
        environment["OMP_NUM_THREADS"] = "1"
        with log.open("wb") as output:
            process = subprocess.Popen(
                command, cwd=self.project, env=environment, stdout=output, stderr=output
            )
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        return {
            "exit_status": process.returncode,
            "cpu_seconds": usage.ru_utime + usage.ru_stime,
            "hardware": hardware(),
        }

    def _run(self, case: Case, seed: int) -> Run:
        words = last_of_each(*case.overrides, "report=false")
        words = shrunk(words) if self.quick else words
        folder = part_folder(self.root, case.name, words) / f"seed_{seed}"
        return Run(folder, case.name, (*words, f"seed={seed}"))

    def _finish(self, run: Run) -> None:
        if run.is_done or RunFolder(run.folder).is_in_use():
            return
        resuming, folder = (run.folder / "config.yaml").exists(), quoted(run.folder)
        words = [*run.overrides, f"resume={folder}" if resuming else f"hydra.run.dir={folder}"]
        log = run.folder.with_suffix(".log")
        cost = self.execute([*COMMAND, *words], log)
        if resuming:  # what the earlier process cost is not known
            cost = {key: cost[key] for key in ("exit_status", "hardware")}
        _write_json(_cost_file(run), cost)
        last_line = ["", *log.read_text(encoding="utf-8", errors="replace").splitlines()][-1]
        outcome = _outcome(run)
        verdict = f"{'' if outcome.get('success') else 'not '}learned in {outcome.get('cycles')} cycles"
        verdict += f", {cost['cpu_seconds']:.0f} s of CPU time" if "cpu_seconds" in cost else ""
        verdict = verdict if run.is_done else f"stopped: {last_line} ({log})"
        print(f"{run.setting}, {run.folder.name}: {verdict}", file=sys.stderr, flush=True)


def shrunk(words: Sequence[str]) -> list[str]:
    """The same overrides for a run that is soon over."""
    is_planned = not any(word.startswith("controller=") for word in words)
    return last_of_each(*words, *QUICK, *["controller.steps=4", "controller.review_steps=2"] * is_planned)


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text(encoding="utf-8").splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{models[0] if models else platform.machine()}, {platform.system()}, torch {version('torch')}"


def _outcome(run: Run) -> dict[str, Any]:
    cost = _read_json(_cost_file(run))
    result = read_file(run.folder / "result.json")
    if result.get("status") == "finished":
        return result | cost | {"folder": str(run.folder)}
    was_interrupted = cost.get("exit_status", 0) in (0, -2, -15, 130, 143)
    return {} if was_interrupted else {"status": "failed", "hardware": cost["hardware"]}


def _read_json(file: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_text(encoding="utf-8"))) if file.exists() else {}
    except (ValueError, TypeError) as error:
        raise InputError(f"{file} is damaged; delete it: {error}") from error


def _write_json(file: Path, content: dict[str, Any]) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(content), encoding="utf-8")


def _cost_file(run: Run) -> Path:
    return run.folder.with_suffix(".json")


def quoted(path: Path) -> str:
    """As a value for Hydra, whose grammar gives commas and brackets a meaning."""
    return "'" + str(path).replace("'", r"\'") + "'"
