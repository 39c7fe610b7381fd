"""What only the user can say about an NWB file's session, and what the DANDI archive requires of it."""

import re
from collections.abc import Mapping

SESSION_FACTS = {
    "experimenter": "who ran it, as 'Last, First'",
    "institution": "where it was run",
    "subject_id": "the lab's name for the tissue",
    "species": "a Latin binomial, such as 'Rattus norvegicus', or an NCBI taxonomy link",
    "sex": "M, F, O or U (unknown); for Caenorhabditis elegans, XX or XO",
    "age": "an ISO 8601 duration, such as P21D, or a range, such as P14D/P21D",
}
PLACEHOLDERS = {"subject_id": "unspecified", "sex": "U", "age": "P0D/"}  # P0D/ is any age

_AMOUNT = r"(?:(\d+(?:\.\d+)?){})?"
_DURATION = (
    f"P(?=.*\\d){''.join(map(_AMOUNT.format, 'YMWD'))}(?:T(?=\\d){''.join(map(_AMOUNT.format, 'HMS'))})?"
)
_DAYS = (365.25, 365.25 / 12, 7, 1, 1 / 24, 1 / 1440, 1 / 86400)  # in each unit of a duration
_SPECIES = r"[A-Z][a-z]* [a-z]+|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+"


def option(fact: str) -> str:
    return f"--{fact.replace('_', '-')}"


def bad_facts(facts: Mapping[str, str]) -> list[str]:
    """Return the reasons why no file should be written with these facts."""
    problems = [f"{key!r} is not one of {', '.join(SESSION_FACTS)}" for key in facts.keys() - SESSION_FACTS]
    filled = {**PLACEHOLDERS, **facts}
    is_worm = facts.get("species") in ("Caenorhabditis elegans", "C. elegans")
    if filled["sex"] not in (("XX", "XO") if is_worm else ("M", "F", "O", "U")):
        problems.append(_should_be("sex", facts))
    if not re.fullmatch(f"{_DURATION}(/({_DURATION})?)?", filled["age"]):
        problems.append(_should_be("age", facts))
    return problems


def dandi_note(facts: Mapping[str, str]) -> str | None:
    """Say what keeps a file with these facts out of DANDI, and which facts are placeholders, if any."""
    faults = []
    if not re.fullmatch(_SPECIES, facts.get("species", "")):
        faults.append(_should_be("species", facts))
    if re.search(r"[/\\]", facts.get("subject_id", "")):
        faults.append("--subject-id must have no slash")
    youngest, _, oldest = facts.get("age", "").partition("/")
    if oldest and _days(youngest) >= _days(oldest):
        faults.append("--age must give a range from the lower age to the higher")
    lines = ["DANDI would refuse this file:", *(f"  {fault}" for fault in faults)] if faults else []
    if missing := [option(fact) for fact in PLACEHOLDERS if fact not in facts]:
        lines.append(f"Not given, and marked as unknown: {', '.join(missing)}")
    return "\n".join(lines) or None


def _should_be(fact: str, facts: Mapping[str, str]) -> str:
    return f"{option(fact)} must be {SESSION_FACTS[fact]}; got {facts.get(fact, 'none')}"


def _days(duration: str) -> float:
    match = re.fullmatch(_DURATION, duration)
    assert match
    return sum(float(amount or 0) * days for amount, days in zip(match.groups(), _DAYS, strict=True))
