"""The manual is valid reStructuredText, and its links lead somewhere."""

import importlib
import re
from pathlib import Path

import pytest
from docutils import nodes
from docutils.core import publish_doctree

CHECKOUT = Path(__file__).parents[1]
PAGES = [CHECKOUT / "README.rst", *sorted((CHECKOUT / "docs").rglob("*.rst"))]
PAGES = [page for page in PAGES if page.parent.name != "tables"]


def linked_files(page):
    settings = {"halt_level": 2, "syntax_highlight": "none"}
    tree = publish_doctree(page.read_text(encoding="utf-8"), str(page), settings_overrides=settings)
    targets = [node.get("refuri", "") for node in tree.findall(nodes.reference)]
    targets += [node["uri"] for node in tree.findall(nodes.image)]
    return {(page.parent / t.partition("#")[0]).resolve() for t in targets if t and "://" not in t}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_parses_and_its_links_exist(page):
    assert [path for path in linked_files(page) if not path.exists()] == []


def test_every_page_is_reached_from_the_readme_or_the_validation_index():
    reached = linked_files(PAGES[0]) | linked_files(CHECKOUT / "docs" / "validation" / "index.rst")
    assert {page.resolve() for page in PAGES[1:]} - reached == set()


def equation_table():
    """The equations, the file and the name in each row of the manual's table."""
    text = (CHECKOUT / "docs" / "equations.rst").read_text()
    return re.findall(r"^((?:\(\w+\),? )+) .*``([\w/]+\.py):?([\w.]*)``$", text, re.MULTILINE)


def cited(docstring):
    """The equations that a docstring names, with ranges such as (36)–(38) written out."""
    found = set(re.findall(r"\(([A-C]?\d+)\)|Eq\. ([A-C]?\d+)", docstring))
    numbers = {first or second for first, second in found}
    for letter, low, high in re.findall(r"\(([A-C]?)(\d+)\)(?:–|-| to )\([A-C]?(\d+)\)", docstring):
        numbers |= {f"{letter}{number}" for number in range(int(low), int(high) + 1)}
    return numbers


def test_each_function_in_the_table_of_equations_exists_and_cites_them():
    table, wrong = equation_table(), []
    assert len(table) > 30
    for equations, file, name in table:
        item = importlib.import_module("lyapx.maths." + file.removesuffix(".py").replace("/", "."))
        for part in filter(None, name.split(".")):
            item = getattr(item, part)
        if not set(re.findall(r"\w+", equations)) <= cited(item.__doc__):
            wrong.append((equations, file, name))
    assert not wrong, str(wrong)
