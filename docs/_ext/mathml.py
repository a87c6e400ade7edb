"""Render formulas as MathML, which a browser shows with no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert


def visitor(display):
    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", visitor("inline"), visitor("block"))
    return {"parallel_read_safe": True}
