"""The parts of the benchmark, and their tables by the names that mark them in the docs."""

import statistics

from benchmarks import against, cases, measures
from benchmarks.columns import (
    count,
    each,
    field,
    if_measured,
    known,
    learned_at,
    lowest,
    metric,
    minutes_until_learned,
    ranged,
    separated_at,
)
from benchmarks.tables import BY_SEED, RunTable, Table

PROBES = {"Probes a cycle": known(max, field("probes_per_cycle"), ".1f")}
LEARNED = {"Learned on": count(learned_at), "Learned at": ranged(learned_at), BY_SEED: each(learned_at)}
MINUTES = {"Tissue minutes": ranged(minutes_until_learned, ".0f")}
MARGIN = {"Final margin": if_measured("margin", ranged(metric("margin"), ".3f"))}
SURVEY = {"Survey probes": known(max, field("first_probes"), ".0f")}

MAIN = {
    **LEARNED,
    **MINUTES,
    **SURVEY,
    **PROBES,
    "CPU time (s)": known(statistics.median, field("cpu_seconds"), ".0f"),
}
LIVING = {
    **LEARNED,
    **MINUTES,
    "Separated on": if_measured("margin", count(separated_at)),
    **MARGIN,
    **SURVEY,
    **PROBES,
}
CULTURE = {
    "Learned on": count(learned_at),
    **MINUTES,
    BY_SEED: each(minutes_until_learned),
    "False claims": lambda runs: str(
        sum(run.get("learned_at") is not None and not run["success"] for run in runs)
    ),
    **MARGIN,
    "Highest rate": if_measured("peak_rate", known(max, metric("peak_rate"), ".2f")),
}
BUMPS = {
    **LEARNED,
    "Cued error (degrees)": ranged(metric("cued_error"), ".1f"),
    "Held error (degrees)": ranged(metric("held_error"), ".1f"),
    "Held peak": ranged(metric("held_peak"), ".3f"),
}
UPKEEP = {
    "Seeds": count(field("learned_at")),
    "Learned at": ranged(field("learned_at")),
    "No longer learned at": ranged(field("learned_lost_at")),
    "No longer separated at": ranged(field("separated_lost_at")),
    **MARGIN,
    "Mean stimulation": ranged(field("upkeep_mean_stimulation"), ".3f"),
}
SECOND_TASK = {**LEARNED, **MARGIN, "Lowest kept margin": ranged(lowest("kept_margin"), ".3f")}

PARTS: dict[str, dict[str, Table]] = {
    "main": {"main": RunTable(cases.MAIN, MAIN), "default-run": against.DefaultRun()},
    "culture": {"culture": RunTable(cases.CULTURE, CULTURE)},
    "bumps": {"bumps": RunTable(cases.BUMPS, BUMPS)},
    "living": {
        "living": RunTable(cases.LIVING, LIVING),
        "upkeep": RunTable(cases.UPKEEP, UPKEEP),
        "second-task": RunTable(cases.SECOND_TASK, SECOND_TASK),
    },
    "speed": {
        "fixed-point": measures.FixedPoint(),
        "planning": measures.Planning(),
        "round-trip": measures.RoundTrip(),
        "sweep": measures.Sweep(),
        "floor": measures.Floor(),
    },
    "large": {"large": against.FirstStimulus()},
}
