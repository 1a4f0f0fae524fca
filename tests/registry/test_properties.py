"""What must hold of any registry, on seeded random ones."""

import numpy as np
import pandas as pd
import pytest

from registry_examples import courses, registry_of, simulated

pytestmark = pytest.mark.filterwarnings("ignore::msinterv.DataWarning")
PERSONS, LAST = 150, 900


def test_dispensings_written_from_courses_give_those_courses_back():
    rng, gap, rows, expected = np.random.default_rng(0), 14, [], {}
    for person in range(200):
        day, drug, expected[person] = int(rng.integers(365, 400)), None, []
        for _ in range(rng.integers(1, 6)):
            drug = rng.choice([each for each in "ABC" if each != drug])
            expected[person].append((day, drug))
            stop = day + int(rng.integers(gap + 1, 100))
            # Refills come early or late, and the last supply ends a gap before the stop.
            while stop - gap - day > 30:
                rows.append((person, day, drug, 30))
                day += int(rng.integers(10, min(30 + gap + 1, stop - gap - day)))
            rows.append((person, day, drug, stop - gap - day))
            if switches := rng.random() < 0.5:
                day = int(rng.integers(day + 1, stop + 1))
            else:
                expected[person].append((stop, "none"))
                day, drug = stop + int(rng.integers(1, 20)), None
        expected[person] += [(stop, "none")] * switches
    shuffled = [rows[at] for at in rng.permutation(len(rows))]
    assert courses(registry_of(shuffled, gap=gap).new_users([*"ABC"])) == expected


def random_tables(rng):
    """Persons, dispensings, labs and bleeds. Times are multiples of 5, so that many are tied."""

    def days(low, high, count):
        return 5 * rng.integers(low // 5, high // 5, count)

    persons = pd.DataFrame({"id": range(PERSONS), "enrolled": days(0, 200, PERSONS)})
    persons["left"] = days(250, LAST, PERSONS)
    persons["died"] = persons["left"].where(rng.random(PERSONS) < 0.3)
    persons["born"], persons["sex"] = -days(17000, 22000, PERSONS), rng.choice([*"fm"], PERSONS)

    def records(count, **columns):
        ids = rng.integers(PERSONS, size=count)
        return pd.DataFrame({"id": ids, "date": days(0, LAST, count), **columns})

    return [
        persons,
        records(900, drug=rng.choice([*"AB"], 900), days=days(5, 60, 900)),
        records(1500, egfr=rng.integers(20, 100, 1500)),
        records(300),
    ]


def known_by(day, persons, *records, stockpile):
    """The entries, the changes of treatment and the covariates of both designs, up to a day."""
    died = persons.set_index("id")["died"]
    alive = [each[~(each["date"] > each["id"].map(died))] for each in records]
    registry = simulated(persons, *alive, lookback=200, gap=10, stockpile=stockpile)
    options = {"washout": 60, "eligible": "age >= 50 and bleed < 2 and egfr > 30"}
    users = registry.new_users(["A", "B"], **options)
    trials = registry.trials(["A", "B"], every=50, **options)
    found = [trials.at_time_0().assign(id=list(trials.ids), day=trials.origins)]
    found.append(users.at_time_0().assign(id=users.ids, day=users.origins))
    for cohort in (users, trials.sequence.persons):
        changes = [(name, *each) for name, course in courses(cohort).items() for each in course]
        found.append(pd.DataFrame(changes, columns=["id", "day", "drug"]))
        who, time = cohort.history.subject, cohort.history.time
        found.append(
            cohort.history.values.assign(id=cohort.ids[who], day=cohort.origins[who] + time)
        )
    return [table[table["day"] <= day].to_dict("list") for table in found]


@pytest.mark.parametrize("seed", range(3))
def test_no_record_after_a_day_changes_anything_up_to_it(seed):
    rng = np.random.default_rng(seed)
    day, (persons, *records), (others, *new) = 300 + 100 * seed, *map(random_tables, [rng, rng])
    ends = persons.assign(left=others["left"].clip(lower=day + 1))
    ends["died"] = ends["left"].where(others["died"].notna())
    changed = [persons.where(persons["left"] <= day, ends).astype(persons.dtypes)]
    for old, other in zip(records, new, strict=True):
        # With the last seed, the later records are just deleted.
        changed.append(
            pd.concat([old[old["date"] <= day], other[other["date"] > day][: 999 * (seed < 2)]])
        )
    before = known_by(day, persons, *records, stockpile=seed % 2 == 1)
    assert min(len(table["day"]) for table in before) >= 20
    assert known_by(day, *changed, stockpile=seed % 2 == 1) == before
