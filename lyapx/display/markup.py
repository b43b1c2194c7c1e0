"""Building HTML in which text stays text: a string is escaped unless it is `Html` already."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Markup that is safe to put in a page."""


def element(tag: str, /, *content: object, **attributes: str) -> Html:
    """An element with this content. The attributes class and http-equiv are class_ and http_equiv."""
    pairs = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{escape(text)}"' for name, text in attributes.items()
    )
    if tag in ("img", "meta"):
        return Html(f"<{tag}{pairs}>")
    return Html(f"<{tag}{pairs}>{fragment(content)}</{tag}>")


def fragment(content: Iterable[object]) -> Html:
    """Pieces of text and markup, one after another."""
    return Html("".join(piece if isinstance(piece, Html) else escape(str(piece)) for piece in content))


def bullets(items: Iterable[object]) -> Html:
    return element("ul", *(element("li", item) for item in items))


def html_table(rows: Iterable[Sequence[object]], *, head: Sequence[object] = (), **attributes: str) -> Html:
    body = [element("tr", *(element("td", cell) for cell in row)) for row in rows]
    header = [element("thead", element("tr", *(element("th", name) for name in head)))] if head else []
    return element("table", *header, element("tbody", *body), **attributes)
