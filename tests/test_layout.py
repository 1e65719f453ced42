import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "smoothjax"
# From the bottom up. A part may import those in the layers before its own.
LAYERS = [
    {"_extras", "_pickling", "__version__"},
    {"_numerics"},
    {"_model"},
    {"_results"},
    {"_inference"},
    {"_particle", "_kalman", "_laplace"},
    {"_api"},
    {"_fit"},
    {"_cli", "plot", "models"},
]
MOST_FILES_IN_A_FOLDER = 13


def test_imports_point_one_way():
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        if parts[0].startswith("__"):
            continue
        (depth,) = (i for i, layer in enumerate(LAYERS) if parts[0] in layer)
        allowed = set() if parts[0] == "models" else set().union(*LAYERS[:depth])
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = {node.module.split(".")[0]} if node.module else {name.name for name in node.names}
                assert targets <= allowed, file


def test_no_folder_is_a_heap():
    for marker in PACKAGE.rglob("__init__.py"):
        assert len(list(marker.parent.glob("[!_]*.py"))) <= MOST_FILES_IN_A_FOLDER, marker.parent
