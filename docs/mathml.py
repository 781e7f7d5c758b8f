"""MkDocs hook: turn formulas into MathML as the site is built, so that they render with no script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_rendered, content)


def _rendered(match: re.Match[str]) -> str:
    mathml: str = convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        raise ValueError(f"{unknown[0]} does not render, in {match[2]!r}")
    return mathml
