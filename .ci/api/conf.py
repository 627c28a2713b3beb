"""Sphinx's settings for the API reference, which `make api` builds from the docstrings."""

project = "bytewax-graphcpd"
extensions = ["sphinx.ext.autodoc"]
default_role = "code"
autodoc_typehints = "none"
autodoc_preserve_defaults = True


def _skip_private_members(app, what, name, member, skip, options):
    """Of a class's members, only the methods that describe their result are public."""
    return skip or (what != "module" and not (callable(member) and ":returns: " in (member.__doc__ or "")))


def setup(app):
    app.connect("autodoc-skip-member", _skip_private_members)
