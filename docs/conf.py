"""The manual: ``pip install ".[docs]" && sphinx-build -W docs site``."""

import pathlib
import sys

import jaxreg

sys.path.insert(0, str(pathlib.Path(__file__).with_name("_ext")))

project, release = "jaxreg", jaxreg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["api_pages", "mathml", "tutorial_output", "repository_links"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True
html_theme, html_title = "furo", f"jaxreg {release}"
html_math_renderer, html_show_copyright = "mathml", False
