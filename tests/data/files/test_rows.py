"""Which rows are names, and which are subjects."""

import pytest

import msinterv as msi

pytestmark = pytest.mark.filterwarnings("error")

NAMES = "id,time,event,age\n"
ROWS = "1,5,1,50\n2,8,0,61\n3,12,1,44\n4,20,1,58\n"
VALUES = [[1, 5, 1, 50], [2, 8, 0, 61], [3, 12, 1, 44], [4, 20, 1, 58]]
LABELS = "Patient,Days followed,Died,Age in years\n"


@pytest.mark.parametrize(
    "footer",
    [
        "Total,45,3,213\n",
        "TOTAL (n = 4),,3,\n",
        "Total,45,75%,-\n",
        ",45,3,213\n",
        "10,45,3,213\n",
        "Summe,45,3,213\nMittelwert,11.25,0.75,53.25\n",
        "\nSource: registry export 2024\n",
        "(4 rows)\n",
        "Yhteensä,45,3,213\n",
        "Confidential\n",
        "Source: the registry, by post, in May\n",
        "Note: ages in years, times in days, 1 is death, 0 is censoring, all made up\n",
        "\nExported,2024-01-31,,\n",
        "\nNote: 1 is death, 0 is censoring, ages in years\n",
        "Total,45,3,213\n,,,\n* provisional,,,\n",
    ],
)
def test_totals_and_notes_under_the_table_are_left_out_aloud(read, footer):
    with pytest.warns(msi.DataWarning, match="left out as totals or notes"):
        frame = read(NAMES + ROWS + footer)
    assert frame.to_numpy().tolist() == VALUES
    assert set(frame.dtypes.astype(str)) == {"int64"}


def test_a_total_among_names_is_known_by_its_sums(read):
    with pytest.warns(msi.DataWarning, match="from row 4 on.*'Total'"):
        assert len(read("name;time;age\nAnn;1,5;50\nBo;2;61\nTotal;3,5;111\n")) == 2


def test_totals_between_the_subjects_are_left_out_aloud(read):
    rows = ROWS.replace("3,12", "Subtotal,13,1,111\n3,12")
    with pytest.warns(msi.DataWarning, match="1 row marked 'Subtotal', first row 4"):
        assert read(NAMES + rows).to_numpy().tolist() == VALUES


@pytest.mark.parametrize(
    "content",
    [
        "operation,time,event\nPartial,5,1\nPartial,8,0\nTotal,12,1\n",
        "name,time,event\nAnn Lee,5,1\nBo Ek,8,0\nMax Roth,12,1\n",
        "name,time,event\nAnn Lee,5,1\nBo Ek,8,0\n\nCy Wu,,\n",
        "id,time,event\nSD 1,5,1\nSD 2,8,0\nSD 3,12,1\n",
        "id,time,event\n1,5,1\n2,8,0\n3a,,\n",
        "id,time,event\n1,5,1\n2,8,0\n,12,1\n",
        "id,time,event\n1,5,1\n2,8,0\n\npilot,12,1\n",
        "id,time,age\nA,unknown,unknown\nB,5,50\nC,8,61\n",
        "sex,arm\nf,early\nm,late\nf,late\n",
    ],
)
def test_an_unusual_first_or_last_subject_is_kept(read, content):
    assert len(read(content)) == 3


@pytest.mark.parametrize(
    "head",
    [
        LABELS + NAMES,
        NAMES + LABELS,
        NAMES + ",,,[a]\n",
        "Patient,Days,Died,Years\n" + NAMES,
        NAMES + ",days,0/1 code,years\n",
        "Registry\n\n" + LABELS + NAMES + ",(days),,(years)\n",
    ],
)
def test_labels_and_units_beside_the_names_are_left_out_aloud(read, head):
    with pytest.warns(msi.DataWarning, match="left out as their labels or units"):
        frame = read(head + ROWS)
    assert ",".join(frame.columns) == NAMES.strip()
    assert frame.to_numpy().tolist() == VALUES


def test_the_row_that_holds_the_named_columns_is_the_header(read):
    assert read(LABELS + NAMES + ROWS, columns=["event"])["event"].tolist() == [1, 0, 1, 1]
    with pytest.warns(msi.DataWarning, match="Row 1 was taken"):
        assert read(LABELS + NAMES + ROWS, columns=["died"])["Died"].tolist() == [1, 0, 1, 1]
