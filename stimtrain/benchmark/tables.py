"""What a table of the benchmark is, and the kind whose rows are runs of the command."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from stimtrain.benchmark.cases import Case
from stimtrain.benchmark.columns import NOT_RUN, Column
from stimtrain.benchmark.jobs import Workspace


class Table(Protocol):
    def names(self) -> list[str]:
        """What `--only` can choose."""

    def measure(self, space: Workspace, names: Sequence[str], again: bool) -> None:
        """Take those of the named measurements that are missing, or all of them `again`."""

    def render(self, space: Workspace) -> str | None:
        """Markdown from stored measurements; None if there are none."""


@dataclass(frozen=True)
class RunTable:
    cases: Sequence[Case]
    columns: dict[str, Column]

    def names(self) -> list[str]:
        return [case.name for case in self.cases]

    def measure(self, space: Workspace, names: Sequence[str], again: bool) -> None:
        chosen = [case for case in self.cases if case.name in names]
        for case in chosen if again else ():
            space.forget(case)
        space.finish(chosen)

    def render(self, space: Workspace) -> str | None:
        rows, machines = [], []
        for case in self.cases:
            outcomes = space.outcomes(case)
            if not case.timed:
                outcomes = [outcome and outcome | {"process_seconds": None} for outcome in outcomes]
            cells = {
                name: cell(outcomes) if any(outcomes) else NOT_RUN for name, cell in self.columns.items()
            }
            rows.append({"Case": case.name, "Overrides": f"`{case.overrides}`"} | cells)
            machines += [outcome.get("hardware", "") for outcome in outcomes if outcome]
        return markdown(rows, machines) if machines else None


def markdown(rows: Sequence[dict[str, str]], machines: Sequence[str]) -> str:
    header = list(rows[0])
    lines = [header, ["---"] * len(header), *([row.get(name, "") for name in header] for row in rows)]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"{table}\n\nMeasured on: {'; '.join(sorted(set(filter(None, machines))))}."
