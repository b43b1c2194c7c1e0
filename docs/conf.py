"""Sphinx's settings. `make docs` builds the site, and needs no network once the packages are installed."""

import logging
import os
import sys
from pathlib import Path

from jupyter_client import KernelManager

from lyapx.version import __version__

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "lyapx"
release = __version__
copyright = "the lyapx developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_argparse_cli",
    "myst_nb",
    "page_links",
    "demo_gallery",
    "subscripts",
]
exclude_patterns = ["validation/tables", "**.ipynb_checkpoints"]
highlight_language = "none"
# Smart dashes would turn a flag such as --set into a dash and a word.
smartquotes = False

# Docstrings put names in single backticks.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False
autodoc_default_options = {"exclude-members": "of, grids, stacked, spectra_chosen, with_spectra, predicted"}
toc_object_entries_show_parents = "hide"

# The notebook is stored without output, so what the site shows is what this code gives.
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 900
nb_merge_streams = True
# The notebook shows no figures if it inherits a backend that only writes files.
os.environ.pop("MPLBACKEND", None)
# Its kernel warns unless the connection to it is encrypted, and its client logs each start.
KernelManager.transport_encryption.default_value = "auto"
logging.getLogger("traitlets").setLevel(logging.WARNING)
myst_enable_extensions = ["dollarmath"]

html_theme = "furo"
html_title = f"lyapx {release}"
html_static_path = ["_static"]
html_css_files = ["lyapx.css"]
html_copy_source = False
