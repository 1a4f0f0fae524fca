"""An error counts the rows and shows a few, and the user's tables stay as they were."""

import sys

import pandas as pd
import pytest

import msinterv as msi
from registry_examples import registry_of

PERSONS = pd.DataFrame(
    {"id": [1, 2], "start": "2015-01-01", "end": "2019-01-01", "died": [None, "2018-01-01"]}
)
ROWS = pd.DataFrame({"id": [1, 2, 2], "date": "2017-01-01", "drug": [*"AAB"], "days": 30})


@pytest.fixture(scope="module")
def registry():
    return msi.Registry(PERSONS, death="died")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"id": [1, 7, 8]}, r"not among the persons on 2 rows \(id 7, date 2017-01-01"),
        ({"id": ["1", "2", "2"]}, "The ids are string in the dispensings, and int64"),
        ({"days": [0, -1, None]}, r"zero, negative or endless on 3 rows \(id 1, .*days 0"),
        ({"days": "30 days"}, "'days' must hold numbers"),
        ({"days": [30, 30, "n/a"]}, r"most are int, but not on 1 row \('n/a'\)"),
        ({"date": "2018-01-02"}, r"after the person's death on 2 rows \(id 2, date 2018-01-02"),
        ({"date": ["2017-01-01", "02/01/2017", "2017-02-30"]}, "on 2 rows .*'02/01/2017'"),
        ({"date": ["2017-01-01", None, ""]}, "the date is missing on 2 rows"),
        ({"date": 400}, "'date' holds numbers, but the start of observation holds dates"),
        ({"drug": ["A", None, "B"]}, "the drug is missing on 1 row"),
    ],
)
def test_bad_dispensings(registry, columns, message):
    with pytest.raises(msi.DataError, match=message):
        registry.with_dispensings(ROWS.assign(**columns))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"end": None}, r"end of observation is missing on 1 row \(id 1"),
        ({"end": "2014-01-01"}, "ends before it starts on 2 rows"),
        ({"end": "9999-12-31"}, r"no real end on 1 row \(id 1"),
        ({"start": 20150101, "end": 20190101, "died": None}, "such as 20150131 to dates"),
        ({"id": 1}, "differ between their periods on 2 rows"),
    ],
)
def test_bad_persons(columns, message):
    with pytest.raises(msi.DataError, match=message):
        msi.Registry(PERSONS.assign(**columns), death="died")


def test_bad_arguments(registry):
    full = registry.with_dispensings(ROWS)
    for call, message in [
        (lambda: registry.new_users("A"), "no dispensings"),
        (lambda: registry.with_dispensings(ROWS, time="dat"), "Did you mean 'date'"),
        (lambda: registry.with_dispensings(ROWS, gap=-1), "gap= must be a whole number"),
        (lambda: registry.with_events(ROWS, name="event"), "'event' is in use"),
        (lambda: full.new_users("A1"), "Did you mean 'A'"),
        (lambda: full.new_users("A", covariates=["age"]), "no covariate 'age'"),
        (lambda: full.new_users("A", washout=5000), "no new users.*2, those with under 5000"),
        (lambda: full.trials("A"), "either at="),
        (lambda: full.trials("A", at=[30]), "at= must have dates"),
    ]:
        with pytest.raises(msi.DataError, match=message):
            call()


def test_the_tables_are_not_changed_and_a_later_change_does_not_reach_the_registry():
    persons, rows = PERSONS.copy(), ROWS.copy()
    registry = msi.Registry(persons, death="died").with_dispensings(rows)
    pd.testing.assert_frame_equal(persons, PERSONS)
    pd.testing.assert_frame_equal(rows, ROWS)
    rows.loc[:, "days"] = 1
    assert registry.new_users("A").stopped.tolist() == [60, 60]


def test_a_label_with_quotes_is_only_a_label():
    label = 'St John\'s "wort"; --'
    cohort = registry_of([(1, 400, label, 30), (2, 400, "B", 30)]).new_users(label)
    assert (cohort.ids.tolist(), cohort.treatments.labels.drugs) == ([1], (label,))


def test_without_ibis_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ibis", None)
    with pytest.raises(ImportError, match="extra 'registry'"):
        msi.Registry(PERSONS)
