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
FIGURES = sorted((ROOT / "benchmarks").glob("*.md"))


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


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
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES + FIGURES)
    files = re.findall(r"\b(?:benchmarks|examples)/[\w-]+\.(?:py|md)", text)
    targets = re.findall(r"(?:`|or: )make (\w+)", text)
    assert files
    assert targets
    assert [file for file in files if not (ROOT / file).is_file()] == []
    assert set(targets) <= set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.M))


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *FIGURES], ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_the_links_of_the_pages_that_mkdocs_does_not_build_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.is_file(), link
        if anchor:
            assert anchor in anchors(target), link


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: msinterv\.(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert set(msi.__all__) <= set(listed)


def test_the_manual_builds_in_strict_mode(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    reference = (tmp_path / "api.html").read_text(encoding="utf-8")
    assert "half_width" in reference
    for constructor in [name for name in dir(msi.Cohort) if name.startswith("from_")]:
        assert f'id="msinterv.Cohort.{constructor}"' in reference
