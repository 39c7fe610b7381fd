"""The command behind scripts/benchmark.py."""

import argparse
import signal
import sys
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks.cases import CASES
from benchmarks.jobs import Workspace
from benchmarks.page import rewrite
from benchmarks.tables import TABLES, markdown, render
from benchmarks.timings import TIMINGS
from stimtrain.errors import InputError

PAGE = Path("docs/benchmarks.md")
NAMES = [*(case.name for case in CASES), *TIMINGS]


def main(project: Path, argv: Sequence[str] | None = None) -> None:
    parser = _parser(project)
    arguments = parser.parse_intermixed_args(argv)
    if arguments.workers < 1:
        parser.error(f"--workers must be at least 1, got {arguments.workers}")
    if arguments.against and not arguments.against.is_file():
        parser.error(f"--against needs the Python of another release, but {arguments.against} is no file")
    root = arguments.to.absolute() / "quick" if arguments.quick else arguments.to.absolute()
    against = arguments.against and str(arguments.against.absolute())
    space = Workspace(project, root, arguments.quick, arguments.workers, against)
    try:
        names = _choose(arguments.names)
        try:
            if not arguments.no_run:
                _measure(space, names, arguments.again)
        finally:
            _publish(space)
    except (InputError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    except KeyboardInterrupt:
        parser.exit(128 + signal.SIGINT, "Interrupted. The same command goes on from here.\n")


def _parser(project: Path) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=f"Take the measurements that are missing, and write the tables of {PAGE}.",
        epilog=f"The cases, in the order in which they are run: {', '.join(NAMES)}.",
    )
    add = parser.add_argument
    add("names", metavar="CASE", nargs="*", help="only these; * matches anything")
    add("--workers", metavar="K", type=int, default=1, help="training runs at a time")
    add("--against", metavar="PYTHON", type=Path, help="of another release, to time beside default-run")
    add("--quick", action="store_true", help="one seed and two cycles; leaves the docs alone")
    add("--to", metavar="DIR", type=Path, default=project / "outputs/benchmark", help="outputs/benchmark")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--again", action="store_true", help="delete the chosen measurements, and take them anew")
    add("--no-run", action="store_true", help="only write the tables, from what is there")
    return parser


def _choose(patterns: Sequence[str]) -> set[str]:
    chosen = set()
    for pattern in patterns or ["*"]:
        if not (matches := {name for name in NAMES if fnmatchcase(name, pattern)}):
            raise InputError(f"{pattern} matches no case: choose from {', '.join(NAMES)}")
        chosen |= matches
    return chosen


def _measure(space: Workspace, names: set[str], again: bool) -> None:
    cases = [case for case in CASES if case.name in names]
    for case in cases if again else ():
        space.forget(case)
    space.finish(cases)
    for name, timing in TIMINGS.items():
        is_compared = name == "default-run" and space.against is not None
        if name in names and (again or is_compared or not space.read(name)):
            space.write(name, timing.take(space))


def _publish(space: Workspace) -> None:
    """Print each seed's figures, and put their medians on the page."""
    texts, records = {}, [outcome for case in CASES for outcome in space.outcomes(case)]
    for table in TABLES:
        if text := render(space, table, CASES):
            texts[table] = text
            print(f"## {table}\n\n{render(space, table, CASES, by_seed=True)}\n", flush=True)
    for name, timing in TIMINGS.items():
        if record := space.read(name):
            texts[name] = markdown(timing.rows(record))
            records.append(record)
            print(f"## {name}\n\n{texts[name]}\n", flush=True)
    written = len(texts)
    if machines := sorted({record["hardware"] for record in records if "hardware" in record}):
        texts["machine"] = f"Measured on {'; '.join(machines)}."
    target = space.root / PAGE.name if space.quick else space.project / PAGE
    rewrite(space.project / PAGE, target, texts)
    print(f"Wrote {written} of the {len(TABLES) + len(TIMINGS)} tables in {target}", file=sys.stderr)
