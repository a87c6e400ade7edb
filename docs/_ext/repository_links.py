"""Make links to the repository's own files work in the site, which holds no copy of the clone."""

import re


def relink(app, name, source):
    """A file becomes a download, as MyST has it; a folder becomes its plain name."""
    source[0] = re.sub(r"\[([^]]+)\]\(\.\./([\w/]+)\)", r"\1 (`\2`)", source[0])


def setup(app):
    app.connect("source-read", relink)
