"""The architecture page's claims about the source."""

import ast
import collections
import graphlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import torchtr

PACKAGE = Path(torchtr.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                full = f"{node.module}.{alias.name}"
                yield full if full in MODULES else node.module


def test_there_are_no_import_cycles():
    graph = {name: set(imports(path)) & set(MODULES) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_stages_never_call_back_into_the_planner():
    callers = [name for name, path in MODULES.items() if "torchtr.fitting.planner" in imports(path)]
    assert sorted(callers) == ["torchtr", "torchtr.fitting.decompose"]


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in MODULES.values())
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_sources_know_the_storage():
    pattern = r"\.storage\b|isinstance\(.*(Source|Cells|MaskedData|SparseMatrix)\b"
    outside = (
        path for name, path in MODULES.items() if re.match(r"torchtr\.(fit|sket|compl)", name)
    )
    # `plan` opens no source, so it passes the storage's name on to find its profile.
    assert [p.name for p in outside if re.search(pattern, p.read_text())] == ["planner.py"]


def test_a_new_sketch_is_one_file(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "torchtr")
    (tmp_path / "torchtr" / "sketches" / "gaussian.py").write_text(
        "import torch\n"
        "from torchtr.sketches.kronecker import KroneckerSketch\n"
        "class Gaussian(KroneckerSketch):\n"
        "    _method = 'gaussian'\n"
        "    def matrix(self, rows, columns, dtype, generator):\n"
        "        return torch.randn(rows, columns, generator=generator) / rows**0.5\n"
    )
    program = (
        "import torchtr; x = torchtr.TensorRing.random((20, 21, 22), 1, seed=0).full();"
        "fit = torchtr.decompose(x, 1, method='gaussian', sketch_size=8, seed=0);"
        "print(fit.method, fit.error < 1e-4)"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert output.split() == ["gaussian", "True"]
