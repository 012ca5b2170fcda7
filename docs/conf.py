"""Sphinx's settings for the manual: `sphinx-build -W --keep-going docs build/site`."""

import re
from pathlib import Path

import mcjax

DOCS = Path(__file__).parent

project = "mcjax"
release = mcjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Headings get the anchors that a git host gives them, and a link to a missing one is a warning.
myst_heading_anchors = 4
smartquotes = False  # They would turn `--flag` in a docstring into a dash.
highlight_language = "none"

default_role = "py:obj"  # A name in backticks becomes a link if it is in the API reference.
autodoc_default_options = {"members": True}
autodoc_member_order = "alphabetical"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_numpy_docstring = False
napoleon_use_param = False  # An entry may describe several arguments at once.
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "mcjax"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False


def escape_mathematics(app, what, name, obj, options, lines):
    """Keep reStructuredText from reading |x|, P* and X_ as markup, outside backticks."""
    for number, line in enumerate(lines):
        lines[number] = re.sub(
            r"(``.*?``|`.*?`)|[|*]|(?<=\w)_(?!\w)", lambda found: found[1] or f"\\{found[0]}", line
        )


def adapt_page(app, name, source):
    """Put the README on the home page, and unlink folders, which only a git host can list.

    A link to a file outside docs/ needs nothing: MyST copies that file into the site.
    """
    if name == "index":
        app.env.note_dependency(DOCS.parent / "README.md")
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        readme = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = readme + source[0][source[0].index("\n```{toctree}") :]
    source[0] = source[0].replace("](../README.md", "](index.md")
    source[0] = re.sub(
        r"\[([^][]+)\]\((\.\./[^)]+)\)",
        lambda link: link[1] if (DOCS / link[2]).is_dir() else link[0],
        source[0],
    )


def setup(app):
    app.connect("source-read", adapt_page)
    app.connect("autodoc-process-docstring", escape_mathematics, priority=400)
