import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msinterv as msi
from analysis_examples import examples
from display_examples import new_axes, quietly
from msinterv.display import journal
from msinterv.display.disclosure import Disclosure
from msinterv.display.tables import Quantity


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (
            "at time 3 only 2 untreated subjects remain",
            "at time 3 only <5 untreated subjects remain",
        ),
        (
            "at 1, 2 and 3 years only 1 subject who followed it remains",
            "at 1, 2 and 3 years only <5 subjects who followed it remain",
        ),
        ("treats 4 of 1,003 subjects in 'arm 2'", "treats <5 of 1,003 subjects in 'arm 2'"),
        (
            "none of the 3 subjects with stage = 4 and age up to 2",
            "none of the <5 subjects with stage = 4 and age up to 2",
        ),
        (
            "the weights average 0.41 in place of 1, by 3% at most",
            "the weights average 0.41 in place of 1, by 3% at most",
        ),
        ("is missing in 2 rows, and for 17 subjects", "is missing in <5 rows, and for * subjects"),
        ("A plugin saw 3.", "A plugin saw <5."),
    ],
)
def test_a_messages_counts_are_suppressed_and_its_other_numbers_kept(message, expected):
    assert Disclosure(5).message(message, also=[17]) == expected


@examples(40)
@given(st.lists(st.sampled_from([0, 1, 3, 6, 20]), min_size=8, max_size=8))
def test_no_sum_in_the_baseline_table_gives_a_small_count_away(counts):
    counts = np.reshape([counts[0] + 30, *counts[1:]], (4, 2))
    cells = np.repeat(np.arange(8), counts.ravel())
    data = pd.DataFrame({"time": 2.0, "event": 0, "treatment_time": np.where(cells % 2, np.nan, 1)})
    data["level"] = pd.Categorical.from_codes(np.where(cells < 6, cells // 2, -1), ["a", "b", "c"])
    cohort = quietly(msi.Cohort.from_frame, data, covariates=["level"], missing="impute")
    texts = cohort.baseline_table(min_count=5).iloc[:, 2:].to_numpy()
    hidden = np.isin(texts, ["<5", "*"])
    assert all(int(text.split()[0]) not in range(1, 5) for text in texts[~hidden])
    # Every cell is a sum of the inner ones. A small one must not be a combination of those shown.
    levels = len(texts) - 1
    sums = np.kron(np.vstack([np.ones(levels), np.eye(levels)]), [[1, 1], [1, 0], [0, 1]])
    shown = sums[~hidden.ravel()]
    for small in sums[texts.ravel() == "<5"]:
        assert np.linalg.matrix_rank([*shown, small]) > np.linalg.matrix_rank(shown)
    assert not any(re.search(r"\(", text) for text in texts[:, hidden[0]].ravel())


def test_a_small_row_gives_its_decimals_to_the_whole_column():
    rows = [(0.004, -0.034, 0.041), (0.003, -0.2, 0.21), (-0.16, -0.34, 0.12)]
    table = pd.DataFrame(rows, columns=["estimate", "lower", "upper"])
    style = journal.Style.of(table, Quantity("", 0.95, None, 0, measure="probability"))
    expected = ["0.4 (−3.4 to 4.1)", "0.3 (−20.0 to 21.0)", "−16.0 (−34.0 to 12.0)"]
    assert style.column(table) == expected


@pytest.mark.parametrize(
    ("values", "texts"),
    [((0.285, 0.743, 2.0), "0.28 0.74 2.00"), ((3, 6, 9), "3 6 9"), ((1, 2.5, 3), "1.0 2.5 3.0")],
)
def test_a_median_and_its_quartiles_have_the_same_decimals(values, texts):
    assert journal.lengths(*values) == texts.split()


@pytest.mark.parametrize("parts", [(1, 1, 20, 30), (4, 4, 20, 30), (1, 5, 20, 30)])
def test_hidden_counts_are_not_fixed_by_their_ranges(parts):
    counts, rule = {"all": sum(parts), **dict(enumerate(parts))}, Disclosure(5)
    hidden = rule.withheld(counts, [list(counts)], known=["all"])
    ranges = [
        range(1, 5) if n < 5 else range(5, 60) if at in hidden else [n]
        for at, n in enumerate(parts)
    ]
    assert len({each[0] for each in itertools.product(*ranges) if sum(each) == sum(parts)}) > 1


@pytest.mark.parametrize(
    ("row", "measure", "null", "text"),
    [
        ((0.384, 0.262, 0.521), "probability", None, "38% (26 to 52)"),
        ((0.00312, 0.00248, 0.00391), "probability", None, "0.31% (0.25 to 0.39)"),
        ((0.3841, 0.3808, 0.3874), "probability", None, "38.4% (38.1 to 38.7)"),
        ((-0.16, -0.34, 0.12), "probability", 0, "−16 (−34 to 12)"),
        ((-0.16, -0.34, -0.0004), "probability", 0, "−16 (−34 to −0.04)"),
        ((1.5, 1.003, np.inf), "number", 1, "1.50 (1.003 to ∞)"),
        ((1234.4, 1100.2, 1388.8), "time", None, "1,234 (1,100 to 1,389)"),
    ],
)
def test_an_estimate_is_written_as_a_journal_has_it(row, measure, null, text):
    table = pd.DataFrame([row], columns=["estimate", "lower", "upper"])
    assert journal.Style.of(table, Quantity("", 0.95, None, null, measure=measure))(*row) == text


@pytest.mark.parametrize(
    ("one", "several"),
    [
        ("3 coefficients for 1 event(s), so", "3 coefficients for 2 event(s), so"),
        ("the weights of 1 subject(s) were", "the weights of 2 subject(s) were"),
        ("Left out 1 row.", "Left out 2 rows."),
        ("1 patient was left out", "2 patients were left out"),
    ],
)
def test_the_grammar_does_not_give_a_count_of_1_away(one, several):
    assert Disclosure(11).message(one) == Disclosure(11).message(several)


@pytest.mark.parametrize(
    "sizes",
    [
        # The first group's size follows from the second's and the total.
        [[2, 3], [40, 45]],
        # So it does here, from the two others'.
        [[6, 0], [20, 25], [60, 70]],
    ],
)
def test_the_numbers_at_risk_show_no_size_that_the_baseline_table_withholds(sizes):
    cells = np.repeat(np.arange(np.size(sizes)), np.ravel(sizes))
    data = pd.DataFrame({"time": 2.0, "treatment_time": np.where(cells % 2, np.nan, 1)})
    data = data.assign(event=data.index % 2, site=np.array(list("abc"))[cells // 2])
    cohort = msi.Cohort.from_frame(data, covariates=["site"])
    shown = cohort.baseline_table(min_count=11)["All"].tolist()[1:]
    withheld = {str(sum(size)) for size, text in zip(sizes, shown, strict=True) if text == "*"}
    result = quietly(msi.estimate, cohort, {"natural": msi.NaturalCourse()}, [2], by="site")
    ax = result.plot(new_axes(), min_count=11)
    printed = {each.get_text() for each in ax.texts if each.get_gid() == "at risk"}
    assert withheld
    assert printed
    assert not withheld & printed
