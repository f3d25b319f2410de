"""A Sphinx extension that writes equations as MathML, which browsers show with no script."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def visit(writer, node):
    is_block = isinstance(node, nodes.math_block)
    equation = convert(node.astext(), display="block" if is_block else "inline")
    if "\\" in equation:  # the converter passes on a command that it does not know
        logging.getLogger(__name__).warning("unknown LaTeX in %s", node.astext(), location=node)
    writer.body.append(equation)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
    return {"parallel_read_safe": True}
