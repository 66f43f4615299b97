import skmc

project, release = "skmc", skmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
html_show_copyright = False


def _skip_metadata_routing(app, what, name, obj, skip, options):
    """Leave out the methods that scikit-learn generates, whose links point into its own manual."""
    return skip or (name.startswith("set_") and name.endswith("_request"))


def setup(app):
    app.connect("autodoc-skip-member", _skip_metadata_routing)
