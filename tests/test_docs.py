"""The examples in the manual run, its links lead somewhere, and it lists every public name."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import pytest
import zarr

import torchtr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [torchtr, torchtr.codecs, torchtr.nn, torchtr.plot, torchtr.products, torchtr.sketches]
UNAVAILABLE = ["ZarrCodec"] if zarr.__version__.startswith("2.") else []
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if name not in UNAVAILABLE and not inspect.ismodule(getattr(module, name))
}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name_and_no_other():
    listed = re.findall(r"^::: (.+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted([*PUBLIC, *(f"torchtr.codecs.{it}" for it in UNAVAILABLE)])


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_functions_help_stands_alone(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    described = text.partition("Parameters\n---")[2]
    assert [each for each in signature.parameters if not re.search(rf"\b{each}\b", described)] == []
    assert "Returns\n---" in text or signature.return_annotation in (None, "None")
    assert ">>> " in text


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    examples = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    assert sum(runner.run(example).failed for example in examples) == 0
