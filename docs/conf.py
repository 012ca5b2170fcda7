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
highlight_language = "none"

default_role = "py:obj"  # A name in backticks becomes a link if it is in the API reference.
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
html_show_search_summary = False  # Excerpts need a web server, and the site must work from a file.

#: Methods that only mcjax's own modules call.
INTERNAL = {"account", "describe", "family", "in_support", "precision_warning", "remarks"}
INTERNAL |= {"span", "stops", "values", "tight", "carry_on"}


def escape_mathematics(app, what, name, obj, options, lines):
    """Keep reStructuredText from reading |x|, P* and X_ as markup, outside backticks."""
    for number, line in enumerate(lines):
        lines[number] = re.sub(
            r"(``.*?``|`.*?`)|[|*]|(?<=\w)_(?!\w)", lambda found: found[1] or f"\\{found[0]}", line
        )


def join_argument_names(app, what, name, obj, options, lines):
    """Put an entry's list of arguments on one line, where the docstring has wrapped it."""
    for number in reversed(range(len(lines) - 1)):
        if re.fullmatch(r" {4}(\w+, )*\w+,", lines[number]):
            lines[number] += " " + lines.pop(number + 1).strip()


def skip_member(app, what, name, obj, skip, options):
    """Leave out internal methods, and a named tuple's fields, which its own docstring lists."""
    is_field = (getattr(obj, "__doc__", None) or "").startswith("Alias for field number")
    return True if is_field or name in INTERNAL else None


def adapt_page(app, name, source):
    """Put the README on the home page, and unlink folders, which only a git host can list.

    A link to a file outside docs/ needs nothing: MyST copies that file into the site.
    """
    if name == "index":
        app.env.note_dependency(DOCS.parent / "README.md")
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        readme = re.sub(r"\]\((?=[\w./-]+[#)])", "](../", readme).replace("](../docs/", "](")
        source[0] = readme + source[0][source[0].index("\n```{toctree}") :]
    source[0] = source[0].replace("](../README.md", "](index.md")
    source[0] = re.sub(
        r"\[([^][]+)\]\((\.\./[^)]+)\)",
        lambda link: link[1] if (DOCS / link[2]).is_dir() else link[0],
        source[0],
    )


def setup(app):
    app.connect("source-read", adapt_page)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-docstring", join_argument_names, priority=400)
    app.connect("autodoc-process-docstring", escape_mathematics, priority=400)
