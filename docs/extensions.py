"""What the manual adds to Sphinx, so that its pages stay plain text that pytest can run.

- A page whose examples plot is run when it is built, and each figure follows its example.
- A public name in double back quotes links to the API reference.
- Equations become MathML, which browsers typeset without a script from the network.
"""

import base64
import doctest
import io
import re
from contextlib import redirect_stdout

import matplotlib.pyplot as plt
from docutils import nodes
from docutils.utils.math import latex2mathml
from sphinx import addnodes

import glmmx

_DPI = 150
# These are more often an argument or a column than the member of that name.
_AMBIGUOUS = {"alpha", "data", "deviance", "family_params", "information", "method", "model"}
_AMBIGUOUS |= {"endog", "exog", "formula", "reml", "rho", "scale", "solver", "thresholds"}
_TARGETS = {
    name: f"{owner}.{name}"
    for owner, each in [
        ("glmmx.GLMM", glmmx.GLMM),
        ("glmmx.GLMMResults", glmmx.GLMMResults),
        ("glmmx", glmmx),
    ]
    for name in set(dir(each)) - _AMBIGUOUS
    if name[0] != "_"
}
_MENTION = re.compile(r"(?:(?:glmmx|result|model|r)\.)?(\w+)(?:\(.*\))?", re.DOTALL)


def draw_plots(app, doctree):
    blocks = list(doctree.findall(nodes.doctest_block))
    if app.env.docname.startswith("api/") or not any(".plot" in b.astext() for b in blocks):
        return
    plt.switch_backend("Agg")
    names = {}
    for block in blocks:
        for example in doctest.DocTestParser().get_examples(block.astext()):
            with redirect_stdout(io.StringIO()):
                exec(example.source, names)
        for number in reversed(plt.get_fignums()):
            block.parent.insert(block.parent.index(block) + 1, _image(plt.figure(number)))
        plt.close("all")


def _image(figure):
    figure.savefig(file := io.BytesIO(), format="png", dpi=_DPI)
    labels = [(ax.get_ylabel(), ax.get_xlabel()) for ax in figure.axes]
    return nodes.image(
        uri="data:image/png;base64," + base64.b64encode(file.getvalue()).decode(),
        alt="Plot: " + "; ".join(" against ".join(filter(None, each)) for each in labels),
        width=f"{96 * figure.get_figwidth():.0f}px",
        classes=["plot"],
    )


def link_names(app, doctree):
    for node in list(doctree.findall(nodes.literal)):
        found = _MENTION.fullmatch(node.astext())
        is_free = not isinstance(node.parent, addnodes.pending_xref | nodes.reference | nodes.title)
        if found and found[1] in _TARGETS and is_free and not app.env.docname.startswith("api/"):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": _TARGETS[found[1]]}
            node.replace_self(addnodes.pending_xref("", node.deepcopy(), **target))


def keep_colons(app, what, name, member, options, lines):
    """Napoleon takes whatever comes before a colon as an attribute's type."""
    if what in ("attribute", "property") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def _mathml(translator, node):
    is_inline = isinstance(node, nodes.math)
    parts = (latex2mathml.tex2mathml(each, not is_inline) for each in node.astext().split("\n\n"))
    translator.body.append("".join(parts))
    raise nodes.SkipNode


def setup(app):
    app.connect("doctree-read", draw_plots, priority=400)  # before images are collected
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
