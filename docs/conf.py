"""The manual as a site: sphinx-build --fail-on-warning docs build/site

The pages are plain Markdown, since Qt and a code host show them too. Only the index is not.
"""

from importlib.metadata import version as installed_version

project = "napari-speckle"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_show_copyright = False
highlight_language = "none"  # indented blocks are formulas
smartquotes = False
myst_heading_anchors = 3

default_role = "literal"  # docstrings put names in single backticks
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

DOCSTRINGS = """
## Docstrings

```{eval-rst}
.. automodule:: napari_speckle
   :members:
```
"""


def append_docstrings(app, page, source):
    if page == "api":
        source[0] += DOCSTRINGS


def setup(app):
    app.connect("source-read", append_docstrings)
