"""Each folder imports only from those before it, and no files import each other in a circle.

Imports inside functions count too.
"""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_reweight as pmr

PACKAGE = Path(pmr.__file__).parent
# Single files that any folder may use.
SHARED = ["arrays", "reporting", "threads", "forks", "transport", "execution"]
FOLDERS = ["backends", "distributions", "weights", "proposals", "smc", "search", "io", "results"]
FOLDERS += [
    "model",
    "checks",
    "adapters",
    "sampling",
    "matching",
    "retarget",
    "evidence",
    "studies",
]
FOLDERS += ["validation", "filling", "plots"]
ORDER = SHARED + FOLDERS
LIBRARIES_OF_MODELS = {"bambi", "pymc_marketing", "pymc_bart", "causalpy"}


def files_of(layer):
    return list((PACKAGE / layer).rglob("*.py")) or [PACKAGE / f"{layer}.py"]


def imports_of(path):
    """The absolute names that a file imports, as lists of parts."""
    home = list(path.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = home[: -node.level] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_every_part_has_a_place_in_the_order():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {*ORDER, "__init__", "demo"}


@pytest.mark.parametrize("layer", ORDER)
def test_imports_run_one_way(layer):
    allowed = ORDER[: ORDER.index(layer) + 1]
    assert [
        (path.name, ".".join(name))
        for path in files_of(layer)
        for name in imports_of(path)
        if name[0] == PACKAGE.name and name[1] not in allowed
    ] == []


def test_no_files_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }

    def file_of(name):
        """`from a import b` names the file `a.b`, or else something in the file `a`."""
        return ".".join(name if ".".join(name) in files else name[:-1])

    graph = {
        name: {file_of(found) for found in imports_of(path)} & set(files) - {name}
        for name, path in files.items()
    }
    assert (
        "pymc_reweight.distributions.marginals" in graph["pymc_reweight.distributions.conversion"]
    )
    # Raises a CycleError that lists the files of the circle.
    TopologicalSorter(graph).prepare()


def test_only_adapters_import_a_library_of_models():
    users = {
        layer
        for layer in ORDER
        for path in files_of(layer)
        if any(name[0] in LIBRARIES_OF_MODELS for name in imports_of(path))
    }
    assert users <= {"adapters"}
