"""Files, OMOP and databases give the cohort that the plain DataFrames do."""

import glob
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import duckdb
import ibis
import pandas as pd
import pytest

import msinterv as msi
from registry_examples import assert_same, simulated, tables

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.DataWarning")
DESIGN = {"drugs": ["A", "B"], "washout": 180, "eligible": "age >= 50 and bleed == 0"}


@pytest.fixture(scope="module")
def data():
    return msi.simulation.SimulatedRegistry(300)


@pytest.fixture(scope="module")
def plain(data):
    return simulated(*tables(data))


@pytest.fixture(scope="module")
def expected(plain):
    return plain.new_users(**DESIGN)


def test_tables_in_files(data, expected, tmp_path):
    paths = [tmp_path / name for name in ("p.csv", "d.parquet", "l.parquet", "b.csv")]
    for table, path in zip(tables(data), paths, strict=True):
        getattr(table, f"to_{path.suffix[1:]}")(path, index=False)
    assert_same(simulated(*paths).new_users(**DESIGN), expected)


@pytest.mark.parametrize("form", ["zip of CSV", "folder of Parquet", "database file"])
def test_omop(form, data, expected, tmp_path):
    source = tmp_path / "export"
    if form == "database file":
        with duckdb.connect(source) as database:
            for name, table in data.omop().items():
                database.from_df(table).create(name)
    else:
        source.mkdir()
        for name, table in data.omop().items():
            if form == "zip of CSV":
                table.rename(columns=str.upper).to_csv(source / f"{name.upper()}.csv", index=False)
            else:
                table.to_parquet(source / f"{name}.parquet")
    if form == "zip of CSV":
        source = shutil.make_archive(source, "zip", tmp_path, "export")
    registry = msi.Registry.from_omop(source, **data.concepts, gap=2)
    assert_same(registry.new_users(**DESIGN), expected)


def test_omop_with_no_ancestors_supplies_of_0_and_an_unused_concept(data, tmp_path):
    omop = {name: data.omop()[name].head(3) for name in ("person", "observation_period")}
    omop["observation_period"].iloc[:, 1:] = pd.to_datetime(["2015-01-01", "2019-01-01"])
    omop["concept_ancestor"] = data.omop()["concept_ancestor"].head(0)
    omop["drug_exposure"] = pd.DataFrame(
        {
            "person_id": [0, 1, 2],
            "drug_concept_id": 11,
            "drug_exposure_start_date": "2017-01-01",
            "drug_exposure_end_date": ["2017-01-15", "2017-01-01", "2017-01-15"],
            "days_supply": [0, None, 40],
        }
    )
    for name, table in omop.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.warns(msi.DataWarning) as told:
        cohort = msi.Registry.from_omop(tmp_path, drugs={"A": [11, 12]}, gap=0).new_users("A")
    assert cohort.stopped.tolist() == [14, 1, 40]
    for words in ("no record of the concept 12 ", "0 or missing on 2 rows", "no table death"):
        assert any(words in str(each.message) for each in told)
    with pytest.raises(msi.DataError, match="no OMOP table 'measurement'"):
        msi.Registry.from_omop(tmp_path, drugs={"A": 11}, measurements={"egfr": 1})


@pytest.fixture
def postgres():
    """A server of its own, which listens only on a socket in a temporary folder."""
    pytest.importorskip("psycopg", reason="psycopg, PostgreSQL's client, is not installed")
    found = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default="")
    if not found or os.name != "posix":
        pytest.skip("no PostgreSQL server is installed: initdb was not found")
    # The server refuses to run as root. A socket's path must be short, unlike pytest's own.
    user, programs = "nobody" if os.geteuid() == 0 else None, Path(found).resolve().parent
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8")
        options = f"-k {folder} -p 5432 -c listen_addresses='' -c fsync=off -c jit=off"
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", options, "start")
        try:
            server = ibis.postgres.connect(host=folder, port=5432, user="test", database="postgres")
            yield server
            server.disconnect()
        finally:
            run("pg_ctl", "-w", "-m", "immediate", "stop")


def test_postgresql_gives_the_cohorts_of_duckdb(postgres, data, plain, expected):
    for name, table in data.omop().items():
        postgres.create_table(name.upper(), table)
    postgres.raw_sql("ANALYZE").close()
    registry = msi.Registry.from_omop(postgres, **data.concepts, gap=2)
    assert_same(registry.new_users(**DESIGN), expected)
    assert_same(registry.trials(every=90, **DESIGN), plain.trials(every=90, **DESIGN))
