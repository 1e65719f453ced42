import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "smoothjax"
# From the bottom up. A part may import those in the layers before its own.
LAYERS = [
    {"_extras", "_pickling", "__version__"},
    {"_numerics"},
    {"_staging"},
    {"_model"},
    {"_results", "_gaussian"},
    {"_problem"},
    {"_checks", "_modes"},
    {"_smc"},
    {"_methods"},
    {"_api"},
    {"_fit"},
    {"_cli", "plot", "models"},
]
MOST_FILES_IN_A_FOLDER = 12


def imported(file):
    """The modules of the package that a file imports, each as its path below the package."""
    folder = file.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            base = ("smoothjax", *folder[: len(folder) + 1 - node.level]) if node.level else ()
            paths = [(*base, *filter(None, (node.module or "").split(".")), name.name) for name in node.names]
        else:
            paths = [tuple(name.name.split(".")) for name in node.names] if isinstance(node, ast.Import) else []
        yield from (path[1:] for path in paths if path[0] == "smoothjax" and path[1:])


def test_imports_point_one_way():
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).with_suffix("").parts[0]
        if not part.startswith("__"):
            (depth,) = (i for i, layer in enumerate(LAYERS) if part in layer)
            allowed = {part}.union(*LAYERS[: depth * (part != "models")], ["plot", "models"] * (part == "_cli"))
            assert {path[0] for path in imported(file)} <= allowed, file


def test_the_gaussian_engine_knows_no_model():
    paths = {path for file in (PACKAGE / "_gaussian").rglob("*.py") for path in imported(file)}
    assert {path[1] for path in paths if path[0] == "_model"} == {"status"}


def test_no_folder_is_a_heap():
    counts = {
        marker.parent: sum(not file.name.startswith("__") for file in marker.parent.glob("*.py"))
        for marker in PACKAGE.rglob("__init__.py")
    }
    assert counts[PACKAGE / "models"] > 0  # Private files count too, and that folder has no other kind.
    assert max(counts.values()) <= MOST_FILES_IN_A_FOLDER, counts
