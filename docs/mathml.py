"""A hook for MkDocs that turns formulas into MathML, which browsers draw without a script or a network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_page_content(page_html: str, **_: object) -> str:
    def mathml(found: re.Match) -> str:
        is_block = found[1] == "div"
        formula = convert(html.unescape(found[2]), display="block" if is_block else "inline")
        # The converter writes these two as letters, which leaves no space about them.
        formula = formula.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>").replace("<mi>log</mi>", "<mo>log</mo>")
        return f'<div style="overflow-x: auto; padding: 0.4em 0">{formula}</div>' if is_block else formula

    return _FORMULA.sub(mathml, page_html)
