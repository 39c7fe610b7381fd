"""The paper's method beside ours: cycles and minutes to the same margin, and to the same cost."""

from collections.abc import Mapping, Sequence

from reproduction.measures import Figures, milestones
from reproduction.parts import Run
from reproduction.tables import markdown, summary
from stimtrain.runs.stored_run import load_run

SEEDS = "seed=range(5)"
_TRACKING, _POSITIVE = "estimator=tracking", "controller.positive_starts=true"
_LOOKAHEAD = ("controller=lookahead", _TRACKING, "cycles=null")

# By part and method, the overrides. The paper's method shares its runs with the part itself. Only first
# passages count, so the faster methods get shorter budgets.
METHODS: dict[str, dict[str, tuple[str, ...]]] = {
    "digits": {
        "paper": (),
        "paper, tracking": (_TRACKING, "cycles=1500"),
        "greedy": ("controller=greedy", _TRACKING, "cycles=1500"),
        "lookahead": _LOOKAHEAD,
    },
    "ring": {
        "paper": (),
        "paper, positive starts": (_POSITIVE, "cycles=400"),
        "paper, positive starts, tracking": (_POSITIVE, _TRACKING, "cycles=200"),
        "greedy": ("controller=greedy", _TRACKING, "cycles=200"),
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
