from pathlib import Path

import pytest

import msinterv as msi


@pytest.fixture
def read(tmp_path):
    def read(content, name="cohort.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return msi.read_table(tmp_path / name, **options)

    return read


@pytest.fixture
def samples():
    return Path(__file__).parent / "samples"
