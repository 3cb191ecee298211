"""The site: `sphinx-build -W docs site`.

The pages are plain Markdown, so what only Sphinx needs is added here as they are read: the navigation, from the lists
of index.md, and the reference, from the names that api.md lists.
"""

import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gpuks

project = "gpuks"
release = gpuks.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
smartquotes_action = "D"  # dashes alone, since quoted words are values to type
highlight_language = "text"

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # in which several names can share a line
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"gpuks {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def with_navigation(index: str) -> str:
    """Each section becomes a part of the sidebar, with the pages that it lists."""
    for section in index.split("\n## ")[1:]:
        pages = "".join(f"{title} <{page}>\n" for title, page in re.findall(r"(?m)^- \[(.+?)\]\((.+?)\.md\)", section))
        index += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}```\n"
    return index


def _directive(name: str) -> str:
    if not name.rpartition(".")[2][0].isupper():
        return f".. autofunction:: gpuks.{name}\n\n"
    if name.endswith("Result"):  # which the calls make, so its signature is of no use
        return f".. autoclass:: gpuks.{name}()\n   :members:\n\n"
    return f".. autoclass:: gpuks.{name}\n   :members: fit\n\n"


def with_docstrings(api: str) -> str:
    """Each name that begins a line of a table becomes a link to its docstring, which follows that section."""
    listed, sections = re.compile(r"(?m)^\| `([\w.]+)` \|"), []
    for section in re.split(r"(?m)^(?=## )", api):
        directives = "".join(map(_directive, listed.findall(section)))
        linked = listed.sub(r"| {py:obj}`\1 <gpuks.\1>` |", section)
        sections.append(f"{linked}\n```{{eval-rst}}\n{directives}```\n\n" if directives else section)
    return "".join(sections)


def _complete(app, page, source):
    if addition := {"index": with_navigation, "api": with_docstrings}.get(page):
        source[0] = addition(source[0])


def setup(app):
    app.connect("source-read", _complete)
