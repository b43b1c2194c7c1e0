"""Symbols that the pages write as plain text, such as S_α or D_H/r_d, get real subscripts in the site."""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform

# One letter (or Px, P1D or P3D) that starts a word, an underscore, and the subscript. Z_DLA is a FITS column.
SYMBOL = re.compile(r"(?<![\w.-])(?![A-Z]_[A-Z]{2})([^\W\d_]|Px|P[13]D)_([^\W_ᵗ²³]+′?)(?![\w]*_)")
CODE = (nodes.literal, nodes.FixedTextElement, nodes.math, nodes.title)
# These pages come from the code, where such words are the names of arguments and keys.
GENERATED = ("commands", "configuration", "reference")


def is_prose(node: nodes.Node | None) -> bool:
    return node is None or (not isinstance(node, CODE) and is_prose(node.parent))


class Subscripts(SphinxTransform):
    default_priority = 810

    def apply(self, **_: object) -> None:
        if self.env.docname in GENERATED:
            return
        for text in filter(is_prose, list(self.document.findall(nodes.Text))):
            first, *rest = SYMBOL.split(text.astext())
            pieces: list[nodes.Node] = [nodes.Text(first)]
            for letter, index, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
                pieces += [nodes.Text(letter), nodes.subscript(text=index), nodes.Text(after)]
            if rest:
                text.parent.replace(text, pieces)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_transform(Subscripts)
    return {"parallel_read_safe": True}
