"""Sphinx's settings for ``make docs``. The README is the front page, and its links make the table of contents."""

import re
from pathlib import Path

from weeda import __version__

project, release, html_title = "weeda", __version__, f"weeda {__version__}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
# The notebooks are stored as they ran, and the tests run them again.
nb_execution_mode = "off"
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints, napoleon_use_param = "bysource", "signature", False


def _with_contents(app, page, source):
    if page != root_doc:
        return
    notebooks = sorted(
        Path(app.srcdir).glob("notebooks/*.ipynb"), key=lambda path: int(path.name.split("-")[0])
    )
    manual = re.findall(r"^\| \[.*?\]\(([\w/-]+)\.md\)", source[0], re.MULTILINE)
    for caption, pages in ("Manual", manual), ("Notebooks", [f"notebooks/{path.stem}" for path in notebooks]):
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"])


def setup(app):
    app.connect("source-read", _with_contents)
