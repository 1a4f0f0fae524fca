import pytest

from msinterv.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder: the status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        return main([*line.split(), *more]), *capsys.readouterr()

    return run
