"""What a column's title says that it holds. docs/reference/input-files.md lists the same titles."""

import re

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}
LABELS = ("electrode", "channel", "unit")  # stimulated or recorded, as the rest of the table decides

_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis(econds?)?",
    "us": "us|usecs?|microseconds?",
    "min": "mins?|minutes?",
}
_UNIT = f"( (in )?({'|'.join(_UNITS.values())}))?"
_STIM = "(stim[a-z]*?|input|pulse) ?"
_ID = "s?( ?(ids?|no|nr|num|number|name|label|index|idx))?"
_AMPLITUDE = "(amp|amplitude|current|intensity|power|voltage)"
_TIME = f"({_STIM}|(spike|event|trial) ?)?(t|time|time ?stamp|(onset|start)( ?time)?)s?"

_KINDS = {  # the first that fits holds
    "time": _TIME + _UNIT,
    "samples": f"({_TIME} (in )?|{_STIM}|spike ?)?(sample|frame|tick){_ID}",
    "trial": f"(trial|sweep){_ID}",
    "block": f"(block|session|run|segment|recording|file|repeat|repetition|rep){_ID}",
    "bin": f"(time )?bin( start)?{_ID}{_UNIT}",
    "well": f"well{_ID}",
    "edge": "(ttl )?(state|edge)s?|(is )?(rising|falling)( edge)?",
    "site": f"({_STIM}(electrode|site|channel|ch|cell|neuron|roi)|site){_ID}",
    "electrode": f"electrode{_ID}",
    "channel": f"(rec[a-z]* (electrode|channel)|(spike )?(channel|chan|ch)){_ID}",
    "unit": f"(spike )?(unit|cluster|neuron|cell|roi){_ID}",
    "amplitude": f"({_STIM})?({_AMPLITUDE}( in)?( [a-z]{{1,2}})?|[um] ?[avw])",
    "count": "((n|num|spike) ?)?(spikes|counts?|responses?|d ?f ?f)",
    # These describe a trial, and are never an electrode or a channel, however their titles start.
    "note": "|id|index|unnamed 0.*|(.* )?(trials?|date|notes?|comments?|tags|total|sum|mean|average"
    f"|duration|width|freq|frequency( hz)?|(off|offset|end|stop)( times?)?){_UNIT}",
    "other time": r"(.* )?[a-z]*(onset|start|time|stamp|delay|latency|second|trigger)s?( .*)?|t .*"
    rf"|(\D* )?on{_UNIT}",
    "tag": "(.* )?(id|index|no|number|type|name|label|condition)",
    # A column for each electrode, or for each channel.
    "stimulation": r"(stim|electrode|input|in ?\d).*",
    "counts": r"(count|spike|response|channel|output|(ch|out|unit|neuron|cell|roi) ?\d).*",
}
# A title with one of these words is not used unless it is named, but its column could be the one meant.
RESEMBLES = {
    "site": r"\D*(elec|site|contact|target|chan|location|region|anode|cathode|\broi)\D*",
    "amplitude": r"stim\D*|.*(\bamp|amplitude|current|intensity|power|volt|strength|level|\b[um] ?[avw]\b).*",
}
EDGES = {"on", "off", "rising", "falling", "start", "stop", "end", "onset", "offset"}  # a cell's last word
LEVELS = {"high", "low", "up", "down"}  # mean edges only under a title that says so
WELL = "[A-P][0-9]{1,2}"  # on a plate, where A1_12 or A1-12 is electrode 12 of well A1
PROBE = f"(probe|shank|tetrode){_ID}"  # each may number its channels and units anew
ONE_ELECTRODE = re.compile("[0-9]| ([a-z]|[np]a|hz)$")  # a title with a number, a letter or a unit


def words(title: str) -> str:
    """Return "stim onset ms" for "stimOnset (ms)"."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title[:200]).casefold()
    return " ".join(re.findall(r"[^\W_]+", parted.replace("\N{GREEK SMALL LETTER MU}", "u")))


def kind_of(title: str) -> str:
    """Return a key of `_KINDS`, or "" for any other title."""
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, words(title))), "")


def unit_of_time(title: str) -> str | None:
    """Return the key of `SECONDS` that a title ends in, or "samples"."""
    if kind_of(last := words(title).rpartition(" ")[2]) == "samples":
        return "samples"
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, last)), None)


def starts_with(name: str, start: str) -> bool:
    """Whether a user's `start` chooses `name`. A well such as A1 does not choose A10."""
    if well := re.fullmatch(f"({WELL})[_-]?", start.upper()):
        return re.split("[_-]", name.upper())[0] == well[1]
    return f"{name}_".casefold().startswith(start.casefold())
