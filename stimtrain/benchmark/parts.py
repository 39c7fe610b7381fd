"""The parts of the benchmark, and their tables by the names that mark them in the docs."""

import statistics

from stimtrain.benchmark import cases
from stimtrain.benchmark.columns import (
    count,
    each,
    field,
    if_measured,
    known,
    learned_at,
    median,
    metric,
    separated_at,
    worst,
)
from stimtrain.benchmark.tables import RunTable, Table

PROBES = {"Probes a cycle": known(max, field("probes_per_cycle"), ".1f")}
LEARNED = {"Learned on": count(learned_at), "Learned at": each(learned_at)}
MARGIN = {"Final margin": if_measured("margin", each(metric("margin"), ".3f"))}

MAIN = {
    "Learned on": count(learned_at),
    "Median": median(learned_at),
    "Worst": worst(learned_at),
    "Each seed": each(learned_at),
    **PROBES,
    "Wall time (s)": known(statistics.median, field("process_seconds"), ".1f"),
}
LIVING = {
    **LEARNED,
    "Separated on": if_measured("margin", count(separated_at)),
    "Separated at": if_measured("margin", each(separated_at)),
    **MARGIN,
    "First probes": known(max, field("first_probes"), ".0f"),
    **PROBES,
}
UPKEEP = {
    "Learned at": each(field("learned_at")),
    "Cycles after": each(field("upkeep_cycles")),
    "No longer learned at": each(field("learned_lost_at")),
    "No longer separated at": each(field("separated_lost_at")),
    **MARGIN,
    "Mean stimulation": each(field("upkeep_mean_stimulation"), ".3f"),
    **PROBES,
}
SECOND_TASK = {**LEARNED, **MARGIN, "Digits' margin": each(metric("kept_margin"), ".3f"), **PROBES}

PARTS: dict[str, dict[str, Table]] = {
    "main": {"main": RunTable(cases.MAIN, MAIN)},
    "living": {
        "living": RunTable(cases.LIVING, LIVING),
        "upkeep": RunTable(cases.UPKEEP, UPKEEP),
        "second-task": RunTable(cases.SECOND_TASK, SECOND_TASK),
    },
}
