"""Imports run one way, and the rest of dar reaches a `Fit`'s insides by one door."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import dar

ROOT = Path(dar.__file__).parent
# A module may import from its own line and from those above it.
LAYERS = [
    "arrays errors plan runtime memory progress moments",
    "kernels",
    "linalg",
    "penalties solver",
    "families",
    "latent",
    "inputs",
    "contract toolkit",
    "feature_maps k_matrices",
    "registry",
    "design",
    "estimators",
    "results",
    "inference",
    "causal",
    "api distributed",
    "plot simulate sklearn testing warmup __init__",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
FILES = {file: file.relative_to(ROOT).parts[0].removesuffix(".py") for file in ROOT.rglob("*.py")}


def executed(node):
    """The nodes below this one, without those that only a type checker reads."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield child
            yield from executed(child)


def imports(file):
    for node in executed(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    upward = [
        (str(file), name)
        for file, part in FILES.items()
        for name in imports(file)
        if name.startswith("dar.") and RANK.get(name.split(".")[1], 0) > RANK[part]
    ]
    assert not upward


def test_no_import_circle():
    """Within a folder too, and counting the imports inside functions."""
    paths = {file: file.relative_to(ROOT.parent).with_suffix("") for file in FILES}
    modules = {".".join(path.parts).removesuffix(".__init__"): f for f, path in paths.items()}
    # What the package exports is looked up in the module that defines it.
    modules |= {f"dar.{name}": None for name in dar.__all__ if f"dar.{name}" not in modules}
    needs = {}
    for module, file in modules.items():
        names = imports(file) if file else [getattr(getattr(dar, module[4:]), "__module__", "")]
        found = (name if name in modules else name.rpartition(".")[0] for name in names)
        needs[module] = {name for name in found if name in modules} - {module, "dar"}
    assert len(list(TopologicalSorter(needs).static_order())) == len(modules)


def test_tuning_and_the_solver_name_no_family():
    names = {
        n for file in FILES if {"penalized", "solver"} & set(file.parts) for n in imports(file)
    }
    assert all(name.startswith("dar.families.base.") for name in names if "families" in name)


def test_only_kernels_use_numba_and_by_its_documented_modules():
    used = {
        (part, n) for file, part in FILES.items() for n in imports(file) if n.startswith("numba")
    }
    public = {"numba", "numba.core.event"}
    public |= {"numba.extending.overload", "numba.extending.typeof_impl"}
    assert used == {("kernels", name) for name in public}


def test_the_private_fields_of_a_fit_stay_in_results():
    outside = [file for file, part in FILES.items() if part != "results"]
    assert not [
        f for f in outside if re.search(r"\._(solved|fitted)\b", f.read_text(encoding="utf-8"))
    ]
