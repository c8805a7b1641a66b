"""Sphinx settings. Build with `sphinx-build -W docs site`."""

import importlib
import inspect
import pkgutil
import re

import pymamodels

project = "pymamodels"
release = pymamodels.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "code"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_inherit_docstrings = True
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"pymamodels {release}"
html_show_copyright = False


def public_packages():
    """The package, and those of its subpackages that have an `__all__`."""
    found = [pymamodels]
    for package in found:
        children = pkgutil.iter_modules(package.__path__[:1], f"{package.__name__}.")
        names = {child.name for child in children if child.ispkg}
        if package is pymamodels:
            # In a checkout these two lie beside the package.
            names |= {"pymamodels.controllers", "pymamodels.flowsheets"}
        modules = map(importlib.import_module, sorted(names))
        found += [module for module in modules if hasattr(module, "__all__")]
    return found


def reference():
    """A section for each public package, in which each object appears once."""
    lines, seen = [], []
    for package in public_packages():
        members = {name: getattr(package, name) for name in package.__all__}
        new = {name: each for name, each in members.items() if id(each) not in seen}
        seen += map(id, new.values())
        if new:
            lines += [f"## `{package.__name__}`", "```{eval-rst}"]
            lines += [f".. automodule:: {package.__name__}", ""]
            lines += [directive(package.__name__, name, each) for name, each in new.items()]
            lines += ["```"]
    return "\n".join(lines)


def directive(package, name, member):
    if inspect.ismodule(member):
        return f".. rubric:: {name}\n\n.. automodule:: {package}.{name}\n   :members:\n"
    if inspect.isclass(member):
        return f".. autoclass:: {package}.{name}\n   :members:\n   :show-inheritance:\n"
    if inspect.isfunction(member):
        return f".. autofunction:: {package}.{name}\n"
    return f".. py:data:: {name}\n   :module: {package}\n   :type: {type(member).__name__}\n"


def contents(page):
    """A `toctree` for the links in each section's list, so that the page stays plain Markdown."""
    trees = []
    for section in re.split(r"^## ", page, flags=re.MULTILINE):
        if pages := re.findall(r"^- \[[^]]*\]\(([\w/-]+)\.md\)", section, re.MULTILINE):
            caption = section.partition("\n")[0].lstrip("# ")
            entries = "\n".join(pages)
            trees.append(f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```")
    return "\n\n".join(trees)


def complete_page(app, name, source):
    if name == "api":
        source[0] += f"\n{reference()}\n"
    if name == "index":
        source[0] += f"\n{contents(source[0])}\n"


def keep_plain(app, what, name, member, options, lines):
    """Docstrings are plain text with `code`, so |x|, u* and `Arc`s are no markup."""

    def escape(found):
        if found["code"] is None:
            return f"\\{found[0]}"
        return f"{found['code']}\\ {found['ending']}" if found["ending"] else found["code"]

    lines[:] = [re.sub(r"(?P<code>`[^`]+`)(?P<ending>\w?)|[|*]", escape, line) for line in lines]


def terms_as_written(app):
    """Sphinx reads the defaults from the source, where `**terms` is not spelled out."""
    for package in public_packages():
        for member in (getattr(package, name) for name in package.__all__):
            if inspect.isclass(member) and inspect.isfunction(member.__init__):
                vars(member.__init__).pop("__signature__", None)


def setup(app):
    app.connect("builder-inited", terms_as_written)
    app.connect("autodoc-process-docstring", keep_plain, priority=100)
    app.connect("source-read", complete_page)
