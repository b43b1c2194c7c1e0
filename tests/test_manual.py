"""The manual is valid reStructuredText, and its links lead somewhere."""

import importlib
import re
from pathlib import Path

import pytest
from docutils import nodes
from docutils.core import publish_doctree

import lyapx
from lyapx.files.config import parse_config

CHECKOUT = Path(__file__).parents[1]
DOCS = CHECKOUT / "docs"
# Pages include the tables, and the site's front page includes the README.
PAGES = [
    CHECKOUT / "README.rst",
    *sorted(
        page for page in DOCS.rglob("*.rst") if page.parent.name != "tables" and page != DOCS / "index.rst"
    ),
]
# Only Sphinx knows these directives, and `make docs` checks them.
SPHINX_DIRECTIVE = re.compile(r"^\.\. (auto\w+|sphinx_argparse_cli|demo-gallery)::", re.MULTILINE)


def linked_files(page):
    settings = {"halt_level": 2, "syntax_highlight": "none"}
    text = SPHINX_DIRECTIVE.sub(".. comment", page.read_text(encoding="utf-8"))
    tree = publish_doctree(text, str(page), settings_overrides=settings)
    targets = [node.get("refuri", "") for node in tree.findall(nodes.reference)]
    targets += [node["uri"] for node in tree.findall(nodes.image)]
    return {(page.parent / t.partition("#")[0]).resolve() for t in targets if t and "://" not in t}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_parses_and_its_links_exist(page):
    assert [path for path in linked_files(page) if not path.exists()] == []


def test_every_page_is_reached_from_the_readme_or_the_validation_index():
    reached = linked_files(PAGES[0]) | linked_files(CHECKOUT / "docs" / "validation" / "index.rst")
    assert {page.resolve() for page in PAGES[1:]} - reached == set()


def test_every_page_is_in_the_sites_contents():
    entries = re.findall(r"^   ([\w/*]+)$", (DOCS / "index.rst").read_text(), re.MULTILINE)
    listed = {page for entry in entries for page in DOCS.glob(f"{entry}.rst")}
    assert set(PAGES[1:]) - listed == set()


def test_the_reference_has_every_command_and_public_name():
    commands = re.findall(r":prog: (\S+)", (DOCS / "commands.rst").read_text())
    assert sorted(commands) == sorted(path.name for path in (CHECKOUT / "bin").iterdir())
    names = re.findall(r":: lyapx\.(\w+)", (DOCS / "reference.rst").read_text())
    assert set(lyapx.__all__) - set(names) == {"__version__"}


def test_the_keys_that_newcomers_are_pointed_to_exist():
    config = parse_config("[input]\ndeltas = Delta\n[output]\ndirectory = out")
    text = (DOCS / "coming_from.rst").read_text() + (DOCS / "tutorial.rst").read_text()
    keys = [
        (section, key)
        for section, key in re.findall(r"``([a-z]+)\.(\w+)", text)
        if key not in ("h5", "ini", "fits")
    ]
    assert len(keys) > 40
    assert [(section, key) for section, key in keys if not hasattr(getattr(config, section), key)] == []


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
