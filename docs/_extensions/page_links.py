"""Links that work on a git host and in the site alike.

Pages link to files, as in `text <page.rst#a-heading>`_. Here such a link becomes one to the built page, or to
a copy of any other file. A link that leads nowhere is a warning, and so fails `make docs`.
"""

import re
from pathlib import Path
from urllib.parse import urlsplit

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.transforms import SphinxTransform
from sphinx.util import logging
from sphinx.util.nodes import make_refnode

log = logging.getLogger(__name__)


def host_anchor(heading: str) -> str:
    """The anchor that a git host gives a heading. Sphinx's differs: px-h5, where the host has pxh5."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def move_readme(app: Sphinx, path: Path, page: str, content: list[str]) -> None:
    """The README is the front page, but its links start one folder further up."""
    if path.name == "README.rst":
        text = re.sub(r"(`[^`]+\s<)([\w.][^>:]*>`_)", r"\1../\2", content[0])
        content[0] = re.sub(r"(\.\. (?:image|figure):: )docs/", r"\1", text)


class FileLinks(SphinxTransform):
    """Replace each link to a file by a reference that Sphinx resolves once all pages are read."""

    default_priority = 800

    def apply(self, **_: object) -> None:
        env = self.env
        for link in list(self.document.findall(nodes.reference)):
            address = urlsplit(link.get("refuri", ""))
            if address.scheme or not (address.path or address.fragment):
                continue
            here = env.doc2path(env.docname)
            path = (here.parent / address.path).resolve() if address.path else here
            page = "index" if path == env.srcdir.parent / "README.rst" else env.path2doc(path)
            if page in env.found_docs:
                new = addnodes.pending_xref(
                    refdoc=env.docname,
                    refdomain="",
                    reftype="page-link",
                    reftarget=page,
                    anchor=address.fragment,
                )
            else:
                new = addnodes.download_reference(reftarget=address.path)
            new.source, new.line = link.parent.source, link.parent.line
            new += nodes.inline("", "", *link.children)
            link.replace_self(new)


def note_headings(app: Sphinx, tree: nodes.document) -> None:
    """Record the id of each section of a page, under the host's anchor."""
    app.env.metadata[app.env.docname]["headings"] = {
        host_anchor(section[0].astext()): section["ids"][0]
        for section in reversed(list(tree.findall(nodes.section)))
    }


def resolve(
    app: Sphinx, env: BuildEnvironment, link: addnodes.pending_xref, text: nodes.Element
) -> nodes.reference | None:
    if link["reftype"] != "page-link":
        return None
    page, anchor = link["reftarget"], link["anchor"]
    headings = env.metadata[page]["headings"]
    if anchor and anchor not in headings:
        log.warning("%s has no heading #%s", page, anchor, location=link)
    return make_refnode(app.builder, link["refdoc"], page, headings.get(anchor), text)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_transform(FileLinks)
    app.connect("include-read", move_readme)
    app.connect("doctree-read", note_headings)
    app.connect("missing-reference", resolve)
    return {"parallel_read_safe": True}
