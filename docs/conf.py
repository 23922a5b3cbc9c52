"""The configuration of the manual. Build it with `python -m sphinx -W docs build/docs`."""

import importlib
import os

# The reference imports the adapters and their libraries, which start JAX. That must not take a GPU's memory.
os.environ["JAX_PLATFORMS"] = "cpu"

project = "psajax"
release = importlib.import_module("psajax").__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
# The tables are fragments that the pages on benchmarks include.
exclude_patterns = ["benchmarks/tables"]

# The pages use only the links and equations that GitHub renders too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
mathjax_path = "https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-mml-chtml.js"
smartquotes = False  # they would change option values such as "auto", and flags such as --out

# Docstrings write code between single backticks.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# A class's attributes become one list, which cannot clash with its properties.
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"psajax {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
copybutton_exclude = ".linenos, .gp, .go"


def skip_tuple_fields(app, what, name, member, skip, options):
    """Leave out the fields of a NamedTuple, since its docstring lists the public ones."""
    return True if (getattr(member, "__doc__", None) or "").startswith("Alias for field number") else None


def drop_attribute_types(app, what, name, member, options, lines):
    """Remove the types that napoleon copies from a class's annotations, which are mostly `Any`."""
    lines[:] = [line for line in lines if not line.startswith(":vartype ")]


def setup(app):
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("autodoc-process-docstring", drop_attribute_types, priority=600)  # after napoleon
