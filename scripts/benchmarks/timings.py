"""The tables of speed, and of pairing's settings. They are measured one at a time, on one thread."""

import shutil
import statistics
import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

from benchmarks.columns import spread
from benchmarks.jobs import Workspace, hardware, quoted, shrunk
from benchmarks.tables import Row
from stimtrain.errors import InputError

Record = dict[str, Any]
SEEDS, SIZES, ROUNDS = 3, (100, 1000), 50
PAIRINGS: tuple[Record, ...] = ({}, {"input_strength": 0.5}, {"output_strength": 0.5}, {"suppression": 0.0})


class Timing(NamedTuple):
    take: Callable[[Workspace], Record]
    rows: Callable[[Record], list[Row]]


def time_default_run(space: Workspace) -> Record:
    """Another release takes turns with this one, so that a change in the machine's speed touches both."""
    pythons = {"this": sys.executable} | ({"other": space.against} if space.against else {})
    folder = space.root / "default-run"
    log, warm_up = folder.with_suffix(".log"), ["cycles=1", "report=false"]  # fills Numba's cache
    seconds: dict[str, list[float]] = {side: [] for side in pythons}
    for words in (warm_up, *([f"seed={seed}"] for seed in range(1 if space.quick else SEEDS))):
        for side, python in pythons.items():
            shutil.rmtree(folder, ignore_errors=True)
            # -P keeps the other release from importing this checkout.
            command = [python, "-P", "-m", "stimtrain.cli", f"hydra.run.dir={quoted(folder)}"]
            cost = space.execute([*command, *(shrunk(words) if space.quick else words)], log)
            if cost["exit_status"]:
                raise InputError(f"the default run failed under {python}: see {log}")
            seconds[side] += [] if words is warm_up else [cost["cpu_seconds"]]
    for side, python in pythons.items():
        print(f"{python}, CPU seconds by seed: {', '.join(f'{s:.1f}' for s in seconds[side])}", flush=True)
    if space.against:
        ratio = statistics.median(seconds["this"]) / statistics.median(seconds["other"])
        print(f"This version takes {ratio:.2f} times the CPU time of the other release.\n", flush=True)
    return {"seconds": seconds["this"], "hardware": hardware()}


def default_run_rows(record: Record) -> list[Row]:
    return [{"Command": "`stimtrain`", "CPU time (s)": spread(record["seconds"], ".1f")}]


def time_fixed_point(space: Workspace) -> Record:
    if not find_spec("torchdeq"):
        raise InputError("torchdeq needs TorchDEQ: pip install -e '.[benchmark]'")
    from benchmarks.peer import compare

    sizes, rounds = ((40,), 1) if space.quick else (SIZES, ROUNDS)
    results = [{"neurons": n} | result for n in sizes for result in compare(n, not space.quick, rounds)]
    return {"results": results, "hardware": hardware()}


def fixed_point_rows(record: Record) -> list[Row]:
    return [
        {
            "Neurons": str(result["neurons"]),
            "Stopped by": result["stop"],
            "Ours (ms)": f"{1e3 * result['ours']['seconds']:.2f}",
            "TorchDEQ (ms)": f"{1e3 * result['torchdeq']['seconds']:.2f}",
            "Ratio": f"{result['torchdeq']['seconds'] / result['ours']['seconds']:.1f}",
        }
        for result in record["results"]
    ]


def sweep_pairing(space: Workspace) -> Record:
    from benchmarks.pairing import best_accuracy  # torch is slow to import

    seeds, cycles = (1, 2) if space.quick else (SEEDS, 480)
    rows = []
    for settings in PAIRINGS:
        row = {"Setting": " ".join(f"`controller.{k}={v:g}`" for k, v in settings.items()) or "the defaults"}
        for title, direct in (("Best accuracy", False), ("With direct synapses", True)):
            found = [best_accuracy(space.project, settings, direct, seed, cycles) for seed in range(seeds)]
            row[title] = spread(found, ".2f")
        rows.append(row)
    return {"rows": rows}


def time_feedback(space: Workspace) -> Record:
    from benchmarks.feedback import waits

    rows = []
    for neurons in (30,) if space.quick else (50, 100):
        shutil.rmtree(folder := space.root / "feedback", ignore_errors=True)
        found = [1e3 * seconds for seconds in waits(folder, neurons, 4 if space.quick else 300)]
        middle, high = (statistics.quantiles(found, n=20)[k] for k in (9, 18))
        rows.append(
            {"Neurons": str(neurons), "Median (ms)": f"{middle:.0f}", "95th percentile": f"{high:.0f}"}
        )
    return {"rows": rows}


TIMINGS = {
    "feedback": Timing(time_feedback, lambda record: record["rows"]),
    "pairing": Timing(sweep_pairing, lambda record: record["rows"]),
    "default-run": Timing(time_default_run, default_run_rows),
    "torchdeq": Timing(time_fixed_point, fixed_point_rows),
}
