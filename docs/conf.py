"""The configuration of the manual. Build it with `python -m sphinx -W docs build/docs`."""

import importlib
import os

# The reference imports psajax's adapters, which start JAX. That must not take a GPU's memory.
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
