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
napoleon_custom_sections = [("Fields", "params_style")]
html_theme, html_title = "furo", f"jaxreg {release}"
html_math_renderer, html_show_copyright = "mathml", False
html_static_path, html_css_files = ["_static"], ["output.css"]
html_show_search_summary = False  # A browser refuses to fetch the excerpts from local files.
