"""Build the manual with: python -m sphinx -W docs docs/_build/html"""

import re

from sphinx_gallery.sorting import ExplicitOrder

import sknccs

project = "sknccs"
version = release = sknccs.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"
myst_heading_anchors = 3
smartquotes = False

autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"papers[/\\]",
    "within_subsection_order": ExplicitOrder(["quickstart.py", "biomarker.py", "*"]),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "remove_config_comments": True,
}

html_theme = "furo"
html_title = f"sknccs {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False

# scikit-learn's own versions of these have links into its manual.
INHERITED = re.compile(r"get_metadata_routing|set_\w+_request|set_output")


def skip_inherited(app, what, name, member, skip, options):
    is_ours = str(getattr(member, "__module__", "")).startswith("sknccs")
    return True if INHERITED.fullmatch(name) and not (is_ours and name == "set_output") else None


def link_to_gallery(app, page, source):
    """As plain files the pages link to an example's script; here, to its page with the pictures."""
    source[0] = re.sub(r"\((?:\.\./)+examples/(\w+)\.py\)", r"(/auto_examples/\1.rst)", source[0])


def setup(app):
    app.connect("source-read", link_to_gallery)
    app.connect("autodoc-skip-member", skip_inherited)
