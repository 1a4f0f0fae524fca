"""A registry at scale, on Spark, and against its simulated truth.

python benchmarks/registry.py scale [persons]   # Parquet files to new users; a tenth, then all
python benchmarks/registry.py spark             # needs pyspark and Java
python benchmarks/registry.py truth [persons]
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import msinterv as msi

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from registry_examples import assert_same, simulated, tables

DESIGN = {"drugs": ["A", "B"], "washout": 180, "eligible": "age >= 50"}


def write(folder, persons):
    """30 dispensings of A or B for each person, in order of refill and not of person.

    One in ten starts after 400 days. The others start at once, and so are prevalent users.
    """
    import duckdb

    enrolled = "DATE '2010-01-01' + (hash(id) % 1000)::INT"
    ids = f"range({persons}) AS p(id)"
    queries = {
        "persons": f"""SELECT id, {enrolled} AS enrolled, enrolled + 2000 AS "left",
            CASE WHEN hash(id, 1) % 9 = 0 THEN enrolled + 1900 END AS died,
            DATE '1930-01-01' + (hash(id, 2) % 9000)::INT AS born,
            ['f', 'm'][1 + (hash(id, 3) % 2)::INT] AS sex FROM {ids}""",
        "dispensings": f"""SELECT k // {persons} AS refill, k % {persons} AS id,
            {enrolled} + ((id % 10 = 0)::INT * 400 + 45 * refill + hash(k) % 20)::INT AS date,
            ['A', 'B'][1 + (hash(id, refill // 12) % 2)::INT] AS drug, 30 AS days
            FROM range({30 * persons}) AS r(k)""",
        "labs": f"""SELECT id, {enrolled} + 380 * k::INT AS date, 30.0 + hash(id, k) % 60 AS egfr
            FROM {ids}, range(5) AS r(k)""",
        "bleeds": f"""SELECT id, {enrolled} + (hash(id, 4) % 1800)::INT AS date
            FROM {ids} WHERE hash(id, 5) % 4 = 0""",
    }
    for name, query in queries.items():
        duckdb.sql(query).write_parquet(f"{folder}/{name}.parquet")


def read(folder):
    """In a process of its own, so that the peak memory is this work's alone."""
    import ibis.backends.duckdb  # noqa: F401

    paths = [f"{folder}/{name}.parquet" for name in ("persons", "dispensings", "labs", "bleeds")]
    wall, cpu = time.perf_counter(), time.process_time()
    cohort = simulated(*paths, gap=30).new_users(**DESIGN)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{cohort.flow()['persons'][0]:,} persons, {len(cohort):,} new users: {wall:.1f} s, "
        f"{cpu:.1f} CPU s, {peak:.2f} GB"
    )


def scale(persons=1_000_000):
    for size in (int(persons) // 10, int(persons)):
        with tempfile.TemporaryDirectory() as folder:
            for step in (["write", folder, str(size)], ["read", folder]):
                subprocess.run([sys.executable, __file__, *step], check=True)


def spark():
    import ibis
    from pyspark.sql import SparkSession

    data = msi.simulation.SimulatedRegistry(1000)
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "spark.sql.shuffle.partitions": 2,
            "spark.sql.warehouse.dir": folder,
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
        }
        session = SparkSession.builder.master("local[1]").config(map=options).getOrCreate()
        connection, remote = ibis.pyspark.connect(session), []
        for at, table in enumerate(tables(data)):
            table.to_parquet(f"{folder}/{at}.parquet", coerce_timestamps="us")
            remote.append(connection.read_parquet(f"{folder}/{at}.parquet"))
        found, expected = simulated(*remote), simulated(*tables(data))
        for design, options in [("new_users", DESIGN), ("trials", DESIGN | {"every": 30})]:
            cohort = getattr(found, design)(**options)
            assert_same(cohort, getattr(expected, design)(**options))
            print(f"{design}: Spark {session.version} gives DuckDB's {len(cohort):,} subjects")
        session.stop()


def truth(persons=40_000):
    data = msi.simulation.SimulatedRegistry(int(persons), seed=7)
    registry = simulated(*tables(data))
    for design, other, more in [("new_users", "B", {}), ("trials", "none", {"every": 30})]:
        strategies = {label: msi.Assign(label) for label in ("A", other)}
        strategies |= {f"stay on {k}": msi.Sustained(v) for k, v in strategies.items()}
        cohort = getattr(registry, design)(**DESIGN, **more)
        found = msi.estimate(cohort, strategies, times=[360], n_jobs=1).to_frame()
        true = data.truth(strategies, [360], design=design)
        table = pd.merge(found[["intervention", "estimate", "se"]], true)
        print(f"{design}, {len(cohort):,} subjects\n{table.round(4).to_string(index=False)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", msi.MsintervWarning)
    steps = {each.__name__: each for each in (scale, spark, truth, write, read)}
    steps[sys.argv[1]](*(int(each) if each.isdigit() else each for each in sys.argv[2:]))
