"""The directive demo-gallery: the figures that `make demo` drew, each with its line from plots.rst."""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from lyapx.plots.gallery import FIGURES

PLOTS = "../runs/demo/plots"
# The first two cells of a row of the table in plots.rst: a figure's name, and what it shows.
ROW = re.compile(r"^ +\* - ``(\w+)``\n +- (.*(?:\n {7}\S.*)*)", re.MULTILINE)


class DemoGallery(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        docs = self.env.srcdir
        self.env.note_dependency("plots.rst")
        captions = dict(ROW.findall((docs / "plots.rst").read_text(encoding="utf-8")))
        drawn = [name for name in FIGURES if (docs / PLOTS / f"{name}.png").exists()]
        if not drawn:
            raise self.error("runs/demo/plots holds no figures: run `make demo` first")
        if missing := [name for name in drawn if name not in captions]:
            raise self.error(f"the table in plots.rst does not describe {', '.join(missing)}")
        lines = [f":download:`The demo's report <{PLOTS}/report.html>`", ""]
        for name in drawn:
            lines += [name, "-" * len(name), "", " ".join(captions[name].split()), ""]
            lines += [f".. image:: {PLOTS}/{name}.png", f"   :alt: The demo's figure {name}"]
            lines += ["   :width: 100%", ""]  # An image with a width links to its full size.
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("demo-gallery", DemoGallery)
    return {"parallel_read_safe": True}
