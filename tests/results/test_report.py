import base64
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import msinterv as msi
from display_examples import (
    AWKWARD,
    FIVE_STATES,
    HIDDEN,
    Page,
    analysis,
    cohort,
    frame,
    quietly,
    walked,
)
from msinterv.display.reporting.blocks import Figure


@pytest.fixture(scope="module")
def result():
    data = frame().rename(columns={"age": "<i>age</i>"})
    data.loc[3, "sex"], data.loc[[4, 5], "time"] = None, -12.75
    data.loc[4, "id"] = "patient-x. Column 3: y"
    options = {"id": "id", "covariates": ["<i>age</i>", "sex"], "missing": "drop"}
    read = quietly(msi.Cohort.from_frame, data, **options)
    choices = {AWKWARD: msi.TreatFromStart(within=0.5), HIDDEN: msi.NeverTreat()}
    return quietly(msi.estimate, read, choices, [1.0, 4.0], seed=77)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    return written(result, tmp_path_factory.mktemp("report"), title="</title><i>Trial</i>")


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing is most of a report's cost."""
    monkeypatch.setattr("msinterv.display.page.figure", lambda *_: "")


def written(result, directory, **options):
    result.report(directory / "report.html", **options)
    return Page((directory / "report.html").read_text(encoding="utf-8"))


def figures(page):
    """The words in each image."""
    sources = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert all(each.startswith("data:image/svg+xml;base64,") for each in sources)
    trees = (ElementTree.fromstring(base64.b64decode(each.split(",")[1])) for each in sources)
    return [[each.strip() for each in tree.itertext()] for tree in trees]


def numbers(table, *names):
    return [[float(row[table[0].index(name)]) for name in names] for row in table[1:]]


def test_the_page_needs_nothing_else(page):
    assert not {"script", "link", "iframe", "object"} & dict(page.tags).keys()
    links = [attributes["href"] for _, attributes in page.tags if "href" in attributes]
    assert links == [f"#{name}" for name in page.sections if name]
    assert len(figures(page)) == 4


def test_the_tables_hold_the_numbers(result, page):
    names = ["time", "estimate", "se", "lower", "upper"]
    for section, source in (("estimates", result), ("contrasts", result.contrast(AWKWARD, HIDDEN))):
        shown = numbers(page.tables[section][0], *names)
        assert_allclose(shown, source.to_frame()[names], atol=5e-4)
    assert page.tables["cohort"][0][1:] == result.cohort.counts().astype(str).to_numpy().tolist()
    support = numbers(page.tables["diagnostics"][0], "at risk")
    assert_allclose(support, result.diagnostics().support[["at_risk"]])
    coefficients = result.working_models["treatment"].summary()[["coefficient"]]
    assert_allclose(
        numbers(page.tables["working-models"][1], "coefficient"), coefficients, atol=5e-4
    )


def test_the_page_says_what_was_done_and_assumed(result, page):
    assert f"{AWKWARD} Treatment starts between times 0 and 0.5." in page.sections["strategies"]
    assert result.warnings
    assert all(str(each) in page.sections["warnings"] for each in result.warnings)
    for words in ("unmeasured shared cause", "Positivity", "Censoring at random", "time of entry"):
        assert words in page.sections["assumptions"]
    for words in ("seed 77", "within=0.5", "Cox(", f"numpy {np.__version__}", msi.__version__):
        assert words in page.sections["settings-and-versions"]


def test_users_text_stays_text_on_the_page_and_in_its_figures(page):
    assert not {"b", "i"} & dict(page.tags).keys()
    assert page.text.count("</title><i>Trial</i>") == 2
    _, curves, _, diagnostics = figures(page)
    assert {AWKWARD, HIDDEN} <= set(curves)
    assert "<i>age</i>" in diagnostics


def test_no_subject_is_named_but_the_notes_keep_their_reasons(result, page):
    assert "patient-0003" in result.cohort.notes[0]
    everything = " ".join([page.text, str(page.tags), str(figures(page))])
    assert "patient-" not in everything
    assert "-12.75" not in everything
    for words in ("Dropped 3 of 300", "negative time for 2 subjects", "missing for 1 subject"):
        assert words in page.sections["cohort"]


def test_subjects_are_named_on_request(result, tmp_path, no_figures):
    page = written(result, tmp_path, subject_data=True)
    listed = [row[2] for row in page.tables["diagnostics"][-1][1:]]
    assert listed == result.diagnostics().influential.query("time == 4")["id"].tolist()
    assert result.cohort.notes[0] in page.sections["cohort"]
    assert "names individual subjects" in page.sections[None]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["early", "observed", "none"], ["early - none", "observed - none"]),
        (["early", "observed"], ["early - observed"]),
        (["early", "late"], ["late - early"]),
        (["early"], []),
    ],
)
def test_the_reference_is_never_treat_then_the_natural_course_then_the_first(
    names, expected, tmp_path, no_figures
):
    choices = {
        "early": msi.TreatFromStart(within=0.5),
        "late": msi.TreatInWindow(1.0, 0.5),
        "observed": msi.NaturalCourse(),
        "none": msi.NeverTreat(),
    }
    result = quietly(msi.estimate, cohort(), {name: choices[name] for name in names}, [2.0])
    assert [table[1][0] for table in written(result, tmp_path).tables["contrasts"]] == expected


def test_given_contrasts_replace_the_default(tmp_path, no_figures):
    result = analysis(by="sex")
    between = result.contrast("never", "early", "ratio").between("f", "m")
    rmst = result.for_estimand("rmst").contrast("early", "never")
    tables = written(result, tmp_path, contrasts=[between, rmst]).tables["contrasts"]
    assert [table[1][:2] for table in tables] == [
        ["never / early", "sex = f / m"],
        ["early - never", "sex = f"],
    ]


def test_a_frailty_is_among_the_assumptions(tmp_path, no_figures):
    page = written(analysis(frailty=msi.GammaFrailty(0.7)), tmp_path)
    assert "gamma frailty with variance 0.7" in page.sections["assumptions"]


def test_a_general_model_without_covariates_is_reported_under_cross_fitting(tmp_path):
    wait = {("waiting", "treated"): msi.NeverTreat()}
    never = wait | {("progressed", "treated late"): msi.NeverTreat()}
    choices = {"wait": wait, "never": never}
    page = written(quietly(msi.estimate, walked(FIVE_STATES), choices, [1.0], folds=2), tmp_path)
    assert page.tables["contrasts"][0][1][0] == "wait - never"
    assert "adjusts for no covariate" in page.sections["assumptions"]
    assert page.tables["working-models"][1][0][:3] == ["repeat", "fold", "term"]
    assert "treated late" in figures(page)[0]


def test_a_plug_in_is_reported_as_one(tmp_path):
    exact = quietly(msi.estimate, cohort(), {"at 1": msi.TreatAt(1.0)}, [2.0], bootstrap=3)
    page = written(exact, tmp_path)
    assert "bootstrap standard error from 3 resamples" in page.sections["estimates"]
    assert "none has weights" in page.sections["diagnostics"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"contrasts": [("early", "never")]}, "holds a tuple"),
        (lambda: {"contrasts": [analysis((2.0,)).contrast("early", "never")]}, "another analysis"),
        (lambda: {"subject_data": "no"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path):
    with pytest.raises(msi.DataError, match=message):
        written(analysis(), tmp_path, **options())
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_the_old_file(tmp_path, no_figures, monkeypatch):
    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(report.methods, "versions", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        written(analysis(), tmp_path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_users_figures_and_style_neither_change_nor_matter():
    def image():
        return drawn_figure(lambda figure: analysis().plot(figure.add_subplot()), (4, 3), "")

    pyplot.switch_backend("agg")
    mine, usual = pyplot.figure(), image()
    with matplotlib.rc_context({"text.color": "white", "font.size": 30}):
        before = dict(matplotlib.rcParams), pyplot.get_fignums()
        assert image() == usual
        assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == before
    assert pyplot.gcf() is mine
    pyplot.close(mine)


def test_printing_loads_no_matplotlib_and_a_report_no_pyplot(tmp_path):
    script = """
import sys, msinterv as msi
result = msi.estimate(msi.datasets.stanford(), {"never": msi.NeverTreat()}, [30])
repr(result), result._repr_html_(), repr(result.diagnostics())
assert "matplotlib" not in sys.modules
result.report("report.html")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], cwd=tmp_path, check=True)
