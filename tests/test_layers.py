import ast
import importlib
import pathlib
import re

import pytest

import jaxreg

ROOT = pathlib.Path(jaxreg.__file__).parent
LAYERS = [
    ["_base"],
    ["_runtime"],
    ["_numerics"],
    ["_inputs"],
    ["linalg"],
    ["_model"],
    ["solvers", "losses", "families"],
    ["montecarlo"],
    ["linear", "generalized", "penalized", "robust", "smoothing", "systems"],
    ["diagnostics", "checks", "inference"],
    ["formula", "plot", "report", "sklearn", "datasets"],
]
ENGINE_ROOMS = {
    "engine": [],
    "checkpoint": ["engine"],
    "studies": ["engine", "checkpoint"],
    "resampling": ["engine"],
}
HEIGHT = {package: height for height, layer in enumerate(LAYERS) for package in layer}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            top, package, *_ = [*name.split("."), "the top level"]
            if top == "jaxreg":
                yield package


def test_packages_share_only_what_they_declare():
    used = set()
    for path in ROOT.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxreg."):
                package, *inner = node.module.split(".")[1:]
                if package[0] != "_" and package != path.relative_to(ROOT).parts[0]:
                    names = [alias.name for alias in node.names]
                    assert not any(n.startswith("_") for n in inner + names), (
                        f"{path}: {node.module}"
                    )
                    used |= {(package, name) for name in names if inner == ["internal"]}
    declared = {
        (path.parent.name, name)
        for path in ROOT.glob("*/internal.py")
        for name in importlib.import_module(f"jaxreg.{path.parent.name}.internal").__all__
    }
    assert used == declared


def private_members(tree):
    """Yield the private names that the classes in a module define."""
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for node in ast.walk(kind):
            if isinstance(node, ast.FunctionDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "id", None) or getattr(node, "attr", None)


def private_reads(tree):
    """Yield the private attributes that are read, but for those that a subclass inherits."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            owner, name = node.value, node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            owner, name = node.args[0], getattr(node.args[1], "value", "")
        else:
            continue
        if re.match("_[^_]", str(name)) and ast.unparse(owner) not in ("self", "super()", "sys"):
            yield name


@pytest.mark.parametrize("package", list(HEIGHT))
def test_no_package_reads_anothers_private_fields(package):
    paths = (ROOT / package).rglob("*.py")
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in paths}
    allowed = {"_asdict", "_fields", "_make", "_replace"}  # Those of named tuples are public.
    allowed |= {name for tree in trees.values() for name in private_members(tree)}
    for path, tree in trees.items():
        assert set(private_reads(tree)) <= allowed, path


@pytest.mark.parametrize("package", sorted(p.parent.name for p in ROOT.glob("*/__init__.py")))
def test_imports_point_downwards(package):
    for path in (ROOT / package).rglob("*.py"):
        for other in imported_packages(path):
            assert HEIGHT.get(other, len(LAYERS)) <= HEIGHT[package], f"{path} imports {other}"


@pytest.mark.parametrize("room", list(ENGINE_ROOMS))
def test_the_rooms_of_montecarlo_point_downwards(room):
    for path in (ROOT / "montecarlo" / room).glob("*.py"):
        used = re.findall(r"from jaxreg\.montecarlo\.(\w+)", path.read_text(encoding="utf-8"))
        assert set(used) <= {room, *ENGINE_ROOMS[room]}, path


def test_every_file_of_montecarlo_is_in_a_room():
    found = {path.stem for path in (ROOT / "montecarlo").glob("[!.]*")} - {"__pycache__"}
    assert found == {"__init__", "internal", *ENGINE_ROOMS}


@pytest.mark.parametrize("family", list(jaxreg._FAMILIES))
def test_the_top_level_lists_each_familys_names(family):
    assert sorted(jaxreg._FAMILIES[family].split()) == sorted(getattr(jaxreg, family).__all__)
