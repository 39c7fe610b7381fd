"""The paper's method beside ours: cycles and minutes to the same margin, and to the same cost."""

from collections.abc import Mapping, Sequence

from reproduction.measures import Figures, milestones
from reproduction.parts import Run
from reproduction.tables import markdown, summary
from stimtrain.runs.stored_run import load_run

SEEDS = "seed=range(3)"
_TRACKING = "estimator=tracking"
_LOOKAHEAD = ("controller=lookahead", _TRACKING, "cycles=null")

# By part and method, the overrides. The paper's method shares its runs with those behind its claims. Only
# first passages count, so the other methods get shorter budgets.
METHODS: dict[str, dict[str, tuple[str, ...]]] = {
    "digits": {
        "paper": ("cycles=1500",),
        "paper, tracking": (_TRACKING, "cycles=1000"),
        "lookahead": _LOOKAHEAD,
    },
    "ring": {
        "paper": (),
        "paper, tracking": (_TRACKING, "cycles=300"),
        "paper, whole range": ("controller.positive_starts=false", "cycles=600"),
        "greedy": ("controller=greedy", _TRACKING, "cycles=100"),
        "lookahead": _LOOKAHEAD,
    },
}


def comparison(runs: Mapping[str, Sequence[Run]]) -> str:
    """Return a row of medians and ranges for each method's runs."""
    return markdown([{"Method": name} | summary(list(map(_times, own))) for name, own in runs.items()])


def _times(run: Run) -> Figures:
    figures: Figures = {}
    for name, (cycle, minute) in milestones(load_run(run.folder)).items():
        figures |= {f"Cycles to {name}": cycle, f"Minutes to {name}": minute}
    return figures
