"""Runs every example in the README, the docs and the docstrings. `.ci/run` runs the README's two `sh` commands."""

import doctest
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SOURCES = [*ROOT.glob("confseq/*.py"), *ROOT.glob("adapters/**/*.py"), *ROOT.glob("validation/**/*.py")]
MODULES = sorted(
    ".".join(["confseq", *path.relative_to(ROOT).with_suffix("").parts])
    .replace("confseq.confseq", "confseq")
    .removesuffix(".__init__")
    for path in SOURCES
    if ">>> " in path.read_text()
)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace = {"__name__": "example"}
    for language, code in re.findall(
        r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    ):
        assert language in ("python", "bash", "text") or (language, page.name) == ("sh", "README.md")
        if language == "python":
            if "import torch" in code:
                pytest.importorskip("torch")
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "bash":
            subprocess.run(["bash", "-ec", code], check=True)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name.endswith(".torch"):
        pytest.importorskip("torch")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed
