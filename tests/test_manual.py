"""The manual is valid reStructuredText, and its links lead somewhere."""

from pathlib import Path

import pytest
from docutils import nodes
from docutils.core import publish_doctree

CHECKOUT = Path(__file__).parents[1]
PAGES = [CHECKOUT / "README.rst", *sorted((CHECKOUT / "docs").rglob("*.rst"))]


def linked_files(page):
    settings = {"halt_level": 2, "syntax_highlight": "none"}
    tree = publish_doctree(page.read_text(encoding="utf-8"), settings_overrides=settings)
    targets = [node.get("refuri", "") for node in tree.findall(nodes.reference)]
    targets += [node["uri"] for node in tree.findall(nodes.image)]
    return {(page.parent / t.partition("#")[0]).resolve() for t in targets if t and "://" not in t}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_parses_and_its_links_exist(page):
    assert [path for path in linked_files(page) if not path.exists()] == []


def test_every_page_is_reached_from_the_readme_or_the_validation_index():
    reached = linked_files(PAGES[0]) | linked_files(CHECKOUT / "docs" / "validation" / "index.rst")
    assert {page.resolve() for page in PAGES[1:]} - reached == set()
