"""Sphinx settings for `make docs`. The pages are plain Markdown, and the README is the first."""

import re
import shutil

project = "pyomo-ddnorm"
extensions = ["myst_nb"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "examples/*", "benchmarks/README.md"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
nb_execution_mode = "off"  # the notebooks are stored with their output
highlight_language = "text"
html_theme = "furo"
html_title = project
html_copy_source = html_show_copyright = False

# Each of these pages gets a menu of the pages that it links to, after this text.
MENUS = {
    "README": ("## Manual", r"[\w/-]+\.md"),
    "docs/architecture": ("# Architecture", r"internals/\w+\.md"),
    "docs/benchmarks": ("# Benchmarks", r"\.\./benchmarks/README\.md"),
    "examples/README": ("# Examples", r"\w+\.ipynb"),
}


def add_menu(app, name, source):
    if name in MENUS:
        start, target = MENUS[name]
        pages = re.findall(rf"\]\(({target})\)", source[0].partition(start)[2])
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(dict.fromkeys(pages)) + "\n```\n"


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index)
