"""What the title of a column says that it holds. Each pattern is for `words(title)`."""

import re

_STIMULUS = r"(?:stim[a-z]*?|input|driven) ?"
_NAMED = r"(?: ?(?:ids?|no|nr|num|number|name|label|index|idx))?"
_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis(?:econds?)?",
    "us": "us|usecs?|microseconds?",
    "min": "mins?|minutes?",
    "samples": "samples?|frames?|ticks?",
}
_UNIT = "|".join(_UNITS.values())

WIDE_STIMULATION = re.compile(r"(stim|electrode|input|in ?\d).*")
WIDE_COUNTS = re.compile(r"(count|spike|response|channel|output|(ch|out|unit|neuron|cell|roi) ?\d).*")
# Columns such as "trial", "stimulus_id" and "Spike total" describe a trial, and are no electrode or channel.
BOOKKEEPING = re.compile(
    r"(.* )?(trials?|block|repeat|index|id|no|number|time(stamp)?s?|onsets?|duration|seconds|date|type|name"
    r"|label|condition|notes?|comments?|total|sum|mean|average|offset|end|stop|width)( ([mu]?s|sec|min))?"
    r"|unnamed 0|"
)
TIME = re.compile(
    rf"(?:ts?|(?:{_STIMULUS}|(?:spike|event|pulse|trial) ?)?"
    r"(?:times?|time ?stamps?|(?:onsets?|start)(?: ?times?)?|samples?|frames?))"
    rf"(?: in)?(?: (?:{_UNIT}))?"
)
TRIAL = re.compile(rf"(?:trial|sweep){_NAMED}")
BLOCK = re.compile(rf"(?:block|session|run|repeat|repetition|rep){_NAMED}")
BIN = re.compile(rf"(?:time )?bin(?: start)?{_NAMED}(?: (?:{_UNIT}))?")
SITE = re.compile(
    rf"(?:{_STIMULUS}(?:electrode|elec|site|channel|chan|ch|contact|target|location|cell|neuron|roi|anode"
    rf"|cathode)s?|site){_NAMED}"
)
ELECTRODE = re.compile(rf"(?:electrode|elec)s?{_NAMED}")  # stimulating or recording, as the rest decides
UNIT = re.compile(rf"(?:spike )?(?:unit|cluster|neuron|cell|roi)s?{_NAMED}")
CHANNEL = re.compile(
    rf"(?:(?:rec[a-z]*?|spike|response) ?(?:electrode|channel|chan|ch|site)|channel|chan|ch)s?{_NAMED}"
)
WELL = re.compile(rf"well{_NAMED}")
AMPLITUDE = re.compile(
    rf"(?:{_STIMULUS}|pulse )?"
    r"(?:(?:amp|amplitude|current|intensity|strength|power|voltage|level)(?: [a-z]+)*|u ?a|m ?[avw])"
)
COUNT = re.compile(r"(?:(?:n|num|number of|spike|evoked) ?)?(?:spikes|counts?|responses?|d ?f ?f|value)")
LONE_STIMULUS = re.compile(r"stim(?:ulus|ulation)?(?: id)?")
ONE_ELECTRODE = re.compile(r".*(?:[0-9].*| [a-z]| [np]a| hz)")  # by its number, its letter or a unit
LABELS = (SITE, ELECTRODE, UNIT, CHANNEL)


def words(title: str) -> str:
    """Return "stim onset ms" for "stimOnset (ms)"."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title).casefold()
    return " ".join(re.findall(r"[^\W_]+", parted.replace("\N{GREEK SMALL LETTER MU}", "u")))


def unit_of_time(title: str) -> str | None:
    """Return the unit that a title ends in: one of `TIME_UNITS`, or "samples"."""
    last = words(title).rpartition(" ")[2]
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, last)), None)
