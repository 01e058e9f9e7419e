"""The manual as a site, for ``make docs``.

The sources are the checkout itself, so a link that works on GitHub works here, and the other way
round. Every warning is an error: a link to a missing page, heading or picture stops the build.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "cem_dolfinx"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "pages",
]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "demos/*.py"]
source_suffix = {".md": "markdown", ".rst": "restructuredtext", ".py": "markdown"}

myst_enable_extensions = ["attrs_block", "dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_default_options = {"members": True, "inherited-members": "BaseException,Sequence"}
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
