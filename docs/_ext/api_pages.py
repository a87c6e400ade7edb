"""Write a page of the API reference for each public package, from the docstrings."""

import functools
import inspect
import pathlib
import re

import jaxreg

FAMILIES = {
    "linear": "Least squares",
    "generalized": "Generalised linear models",
    "inference": "Inference for any fit",
    "diagnostics": "Influence and outliers",
    "robust": "Robust fits",
    "penalized": "Penalised fits",
    "smoothing": "Smoothers and mixed models",
    "systems": "GLS and systems",
    "montecarlo": "Batches and studies",
}
MODULES = """
    checks formula report plot sklearn families losses solvers linalg datasets designs extend
""".split()


def members(package):
    return {name: getattr(package, name) for name in package.__all__}


def write_pages(app):
    folder = pathlib.Path(app.srcdir) / "_generated"
    folder.mkdir(exist_ok=True)
    pages = {
        name: (title, "jaxreg", members(getattr(jaxreg, name))) for name, title in FAMILIES.items()
    }
    pages |= {
        name: (f"jaxreg.{name}", f"jaxreg.{name}", members(getattr(jaxreg, name)))
        for name in MODULES
    }
    shared = {name: getattr(jaxreg, name) for name in jaxreg._SHARED}
    pages["shared"] = "What all fits share", "jaxreg", shared
    for page, (title, module, named) in pages.items():
        lines = [title, "=" * len(title), ""]
        for name in sorted(named, key=lambda name: (inspect.isclass(named[name]), name)):
            if inspect.isclass(named[name]):
                inherited = "\n   :inherited-members: Result, str, int, BaseException"
                # What scikit-learn adds is described in its own manual.
                if page == "sklearn":
                    inherited = "\n   :exclude-members: set_fit_request, set_score_request"
                inherited += "\n   :no-index:" * (
                    page != "shared" and named[name] in shared.values()
                )
                lines.append(f".. autoclass:: {module}.{name}\n   :members:{inherited}\n")
            else:
                lines.append(f".. autofunction:: {module}.{name}\n")
        (folder / f"{page}.rst").write_text("\n".join(lines), encoding="utf-8")


@functools.cache
def public_names():
    packages = {"jaxreg": jaxreg} | {f"jaxreg.{name}": getattr(jaxreg, name) for name in MODULES}
    found = {f"{path}.{n}": v for path, one in packages.items() for n, v in members(one).items()}
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


def complete(app, what, name, value, options, lines):
    """Link a function to its result, and give a result its inherited fields and an example."""
    known = public_names()
    if what == "function":
        result = getattr(value, "__annotations__", {}).get("return")
        path = next((path for path, kind in known.items() if kind is result), None)
        if path and "Returns:" not in lines:
            lines += ["", "Returns:", f"    :class:`~{path}`, which lists the fields.", ""]
    if what != "class":
        return
    lines[:] = ["Fields:" if line == "Attributes:" else line for line in lines]
    for base in value.__mro__[1:]:
        fields = re.search(
            r"^Attributes:\n((?: .*\n?)+)", inspect.cleandoc(base.__doc__ or ""), re.M
        )
        if fields and base.__module__.startswith("jaxreg"):
            lines += ["", "Fields:", *fields[1].splitlines(), ""]
    makers = {
        p: fn
        for p, fn in known.items()
        if getattr(fn, "__annotations__", {}).get("return") is value
    }
    if makers:
        example = not any(">>>" in line for line in lines)
        listed = ", ".join(f":func:`~{path}`" for path in makers)
        lines += ["", f"For the formula and its reference, see {listed}.", ""]
        doc = inspect.getdoc(next(iter(makers.values())))
        lines += [*doc[doc.index(">>>") :].splitlines(), ""] if example else []


def without_fields(app, what, name, value, options, signature, returns):
    """Results are returned, not built, so their many fields are no signature to show."""
    if what == "class" and issubclass(value, jaxreg.extend.Result):
        return "", None


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", complete, priority=400)
    app.connect("autodoc-process-signature", without_fields)
