"""Sphinx's settings. `./run docs` builds the site."""

from docutils import nodes
from latex2mathml.converter import convert

from torch_spiral import __version__

project, release = "torch_spiral", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "literal"  # the docstrings quote code as Markdown does
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings, napoleon_use_ivar = False, True
html_math_renderer = "mathml"  # which browsers typeset themselves, with no script to fetch


def typeset(writer, node: nodes.Element) -> None:
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
        writer.body.append(formula.replace("<math ", '<math style="padding: 0.5em" ', 1))
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def without_catch_all(app, kind, name, item, options, signature, returned):
    """`**unknown` only serves to explain a wrong argument."""
    return signature and (signature.replace(", **unknown", ""), returned)


def setup(app) -> None:
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("autodoc-process-signature", without_catch_all)
