import numpy as np
import pandas as pd
import pytest

import msinterv as msi
from display_examples import AWKWARD, Page, analysis, cohort, quietly
from msinterv.display import tables


def cells(**columns):
    return [line.split() for line in tables.as_text([], pd.DataFrame(columns), []).splitlines()[1:]]


def test_a_print_out_is_aligned_under_its_heading():
    table = pd.DataFrame(
        {
            "intervention": ["early", "治療"],
            "time": [0.5, 10.0],
            "estimate": [0.12345, -0.00001],
            "se": [0.0456, np.nan],
            "p_value": [0.0004, 0.04951],
        }
    )
    assert tables.as_text(["Risk"], table, ["A note."]).splitlines() == [
        "Risk",
        "",
        "intervention  time  estimate     se  p_value",
        "early          0.5     0.123  0.046   <0.001",
        "治療          10.0     0.000     NA    0.050",
        "",
        "A note.",
    ]


@pytest.mark.parametrize(
    ("estimate", "se", "shown"),
    [
        (1234.5678, 22.34, ["1,234.6", "22.3"]),
        (0.00123456, 0.00011, ["0.00123", "0.00011"]),
        (0.512367, 0.00052, ["0.51237", "0.00052"]),
        (3.21e-9, 4e-10, ["3.21e-09", "4.00e-10"]),
        (0.0, 1e-17, ["0.000", "0.000"]),
    ],
)
def test_digits_follow_the_size_of_the_estimate_and_its_error(estimate, se, shown):
    assert cells(estimate=[estimate], se=[se]) == [shown]


def test_times_and_labels_are_not_rounded_into_each_other():
    assert cells(time=[365.25, 1826.25]) == [["365.25"], ["1826.25"]]
    assert cells(time=[1.00001, 1.00002]) == [["1.00001"], ["1.00002"]]
    assert cells(time=[1 / 3, 2 / 3]) == [["0.3333"], ["0.6667"]]
    assert cells(group=[1.0, 2020.0], id=[1234567, 8]) == [["1", "1234567"], ["2020", "8"]]


def test_a_small_coefficient_is_not_shown_as_zero():
    assert cells(coefficient=[1.5, 2.1e-6, 0.0]) == [["1.5000"], ["2.1e-06"], ["0.0000"]]


@pytest.mark.parametrize(("curves", "times"), [(3, 100), (1, 61), (100, 2), (20, 4)])
def test_a_long_table_accounts_for_every_row_that_it_leaves_out(curves, times):
    names = np.repeat([f"s{each}" for each in range(curves)], times)
    table = pd.DataFrame({"intervention": names, "time": np.arange(names.size)})
    text = tables.as_text([], table, [])
    rows, position = [line.split() for line in text.split("\n\n")[0].splitlines()[1:]], 0
    for row in rows:
        assert row[0] == "..." or row == [names[position], str(position)]
        position += int(row[1]) if row[0] == "..." else 1
    assert position == names.size
    assert len(rows) <= 60
    assert curves > 20 or set(names) <= {row[0] for row in rows}
    assert text.endswith("to_frame() has them all.")


def test_footnotes_are_wrapped_and_lose_no_word():
    note = " ".join(f"word-{each}" for each in range(60))
    lines = tables.as_text([], pd.DataFrame({"a": [1]}), [note]).splitlines()[3:]
    assert max(map(len, lines)) <= 88
    assert " ".join(lines).split() == note.split()


def test_a_name_cannot_break_a_row():
    assert cells(intervention=["a\nb\tc"]) == [["a", "b", "c"]]


@pytest.mark.parametrize("show", [lambda x: x, msi.Result.diagnostics])
def test_notebook_html_keeps_names_as_text(show):
    page = Page(show(analysis(names=(AWKWARD, "never")))._repr_html_())
    assert page.tables[None][0][1][0] == AWKWARD
    assert "b" not in dict(page.tags)
    assert "mathjax_ignore" in page.tags[0][1]["class"]


def test_html_escapes_headings_headers_and_footnotes():
    page = Page(tables.as_html([AWKWARD] * 2, pd.DataFrame({AWKWARD: [1]}), [AWKWARD]))
    assert page.text.count(AWKWARD) == 4


def test_diagnostics_print_their_tables_and_pass_over_empty_ones():
    diagnostics = analysis().diagnostics()
    support = repr(diagnostics).split("\n\n")[0].splitlines()[2:]
    assert [int(line.split()[2]) for line in support] == diagnostics.support["at_risk"].tolist()
    exact = quietly(msi.estimate, cohort(), {"at 1": msi.TreatAt(1.0)}, [2.0], bootstrap=3)
    assert repr(exact.diagnostics()).startswith("Working models\nrole")
