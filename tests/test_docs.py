import json
import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest
from statsmodels.datasets import nile

import smoothjax as sj
from smoothjax._cli import main

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
COMMANDS = sorted(
    {found for text in PAGES.values() for found in re.findall(r"smoothjax (smooth \w+\.csv[^`\n]*)", text)}
)


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, cache = {"__name__": __name__}, jax.config.jax_compilation_cache_dir
    try:
        with jax.enable_x64('"jax_enable_x64", True)\n' in PAGES[page]):
            for example in re.findall(r"```python\n(.*?)```", PAGES[page], re.S):
                exec(example, namespace)
    finally:
        jax.config.update("jax_compilation_cache_dir", cache)
        plt.close("all")


@pytest.mark.parametrize("command", COMMANDS)
def test_the_commands_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nile.load().data.astype(int).rename(columns={"volume": "flow"}).to_csv("flow.csv", index=False)
    assert main(shlex.split(command)) == 0


def test_every_status_and_name_is_documented():
    assert all(f"`{status.name}`" in PAGES["status.md"] for status in sj.Status)
    assert all(f"smoothjax.{name}\n" in PAGES["api.md"] for name in dir(sj))


def test_every_included_file_is_named_as_mkdocs_needs():
    lines = [line for text in PAGES.values() for line in text.splitlines() if line.startswith("--8")]
    assert lines and all((ROOT / re.fullmatch(r'--8<-- "([^:]+).*"', line)[1]).is_file() for line in lines)


def test_every_notebook_is_a_page_and_stores_no_output_to_go_stale():
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        assert f"tutorials/{notebook.stem}.md" in (ROOT / "mkdocs.yml").read_text()
        assert not any(cell.get("outputs") for cell in json.loads(notebook.read_text())["cells"])
