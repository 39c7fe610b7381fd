"""The pieces of a page. A plain `str` is always shown as text; only `Html` is markup."""

import html
import math
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import Any

THIRD, HALF, FULL = 2, 3, 6  # the width of a card, in columns of the page's grid
GENERATOR = "stimtrain report"


class Html(str):
    """Markup that this package wrote, and that is therefore not escaped again."""


def join(*parts: Any) -> Html:
    """Concatenate text, markup and lists of them, leaving out None."""
    return Html("".join(_rendered(part) for part in parts if part is not None))


def tag(name: str, /, *content: Any, **attributes: Any) -> Html:
    """An element. `class_` stands for class, and `data_frame` for data-frame."""
    pairs = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items())
    opening = name + "".join(
        f' {key}="{html.escape(str(value))}"' for key, value in pairs if value is not None
    )
    is_void = name in ("img", "input", "meta")
    return Html(f"<{opening}>" if is_void else f"<{opening}>{join(*content)}</{name}>")


def card(title: str, caption: str, *body: Any, width: int = THIRD) -> Html:
    return tag("figure", tag("h3", title), *body, tag("figcaption", caption), class_=f"span{width}")


def table(header: Sequence[Any] | None, rows: Iterable[Sequence[Any]], style: str) -> Html:
    head = header and tag("thead", tag("tr", [tag("th", cell) for cell in header]))
    body = tag("tbody", [tag("tr", [tag("td", cell) for cell in row]) for row in rows])
    return tag("div", tag("table", head, body, class_=style), class_="scroll")


def key(label: str, color: str, shape: str = "solid") -> Html:
    """One entry of a legend. `shape` is solid, dashed, dot or block."""
    return tag("span", tag("i", class_=shape, style=f"color:{color}"), label)


def legend(keys: Iterable[Html]) -> Html:
    return tag("div", list(keys), class_="legend")


def tiles(figures: dict[str, str]) -> Html:
    """A row of headline numbers, by label."""
    items = [tag("div", tag("dd", value), tag("dt", label)) for label, value in figures.items()]
    return tag("dl", items, class_="tiles")


def document(title: str, header: Html, sections: dict[str, Sequence[Html | None]]) -> str:
    """A self-contained page. A section with no card is left out."""
    filled = {name: cards for name, cards in sections.items() if any(cards)}
    links = [tag("a", name, href=f"#part{k}") for k, name in enumerate(filled)]
    parts = [
        tag("section", tag("h2", name), tag("div", list(cards), class_="cards"), id=f"part{k}")
        for k, (name, cards) in enumerate(filled.items())
    ]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="generator", content=GENERATOR),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _asset("page.css")),
    )
    script = tag("script", _asset("player.js"))
    body = tag("body", tag("header", header), tag("nav", links), tag("main", parts), script)
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def number(value: Any) -> str:
    """A value as a reader wants it: three significant digits, and thousands set apart."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _rendered(part: Any) -> str:
    if isinstance(part, Html):
        return part
    return join(*part) if isinstance(part, list | tuple) else html.escape(str(part))


def _asset(name: str) -> Html:
    return Html(files("stimtrain.report.drawing").joinpath(name).read_text(encoding="utf-8"))
