"""The README and the manual: their code runs, and their print-outs are the real ones."""

import re
import shlex
import subprocess
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import msinterv as msi
from msinterv.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def words(text):
    return " ".join(text.split())


@pytest.mark.filterwarnings("ignore::msinterv.MsintervWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for language, text in blocks(page):
        assert language in ("python", "console", "text", "sh", "toml")
        if language == "python":
            exec(compile(text, page.name, "exec"), vars(module))
        elif language == "console":
            for line in re.findall(r"^\$ (.*)", text, re.M):
                program, *arguments = shlex.split(line)
                assert program == "msinterv"
                try:
                    status = main(arguments)
                except SystemExit as stop:
                    status = stop.code
                assert not status, capsys.readouterr().err
        elif language == "text":
            assert words(text) in words(capsys.readouterr().out)
    plt.close("all")


def test_the_scripts_and_targets_that_the_pages_name_exist():
    commands = "\n".join(text for page in PAGES for kind, text in blocks(page) if kind == "sh")
    scripts = re.findall(r"python (\S+\.py)", commands)
    targets = re.findall(r"^make (\w+)", commands, re.M)
    assert scripts
    assert targets
    assert [script for script in scripts if not (ROOT / script).is_file()] == []
    assert set(targets) <= set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.M))


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: msinterv\.(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert set(msi.__all__) <= set(listed)


def test_the_manual_builds_in_strict_mode(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert "half_width" in (tmp_path / "api.html").read_text(encoding="utf-8")
