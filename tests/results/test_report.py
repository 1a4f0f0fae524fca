import base64
import re
import subprocess
import sys
import warnings
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from lifelines.datasets import load_stanford_heart_transplants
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
    monkeypatch.setattr(Figure, "drawn", lambda *_, **__: (b"", ""))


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
    assert len(figures(page)) == 6


def test_the_tables_hold_the_numbers(result, page):
    names = ["time", "estimate", "se", "lower", "upper"]
    sources = result, result.contrast(AWKWARD, HIDDEN)
    for table, source in zip(page.tables["estimates"], sources, strict=True):
        assert_allclose(numbers(table, *names), source.to_frame()[names], atol=5e-4)
    risks = 100 * result.to_frame()[["estimate", "lower", "upper"]].to_numpy()
    texts = ["{:.0f}% ({:.0f} to {:.0f})".format(*each) for each in risks]
    assert [row[-1] for row in page.tables["results"][0][1:]] == texts
    ratios = result.contrast(AWKWARD, HIDDEN, "ratio").to_frame()[names[1:2] + names[3:]]
    texts = ["{:.2f} ({:.2f} to {:.2f})".format(*each) for each in ratios.to_numpy()]
    assert [row[-2] for row in page.tables["results"][1][1:]] == texts
    support = numbers(page.tables["diagnostics"][0], "at risk")
    assert_allclose(support, result.diagnostics().support[["at_risk"]])
    coefficients = result.working_models["treatment"].summary()[["coefficient"]]
    assert_allclose(
        numbers(page.tables["working-models"][1], "coefficient"), coefficients, atol=5e-4
    )


def test_the_page_says_what_was_done_and_assumed(result, page):
    assert f"{AWKWARD} Treatment starts between times 0 and 0.5." in page.sections[None]
    assert result.warnings
    assert all(str(each) in page.sections["warnings"] for each in result.warnings)
    for words in ("unmeasured shared cause", "Positivity", "Censoring at random", "time of entry"):
        assert words in page.sections["assumptions"]
    for words in ("seed 77", "within=0.5", "Cox(", f"numpy {np.__version__}", msi.__version__):
        assert words in page.sections["settings-and-versions"]


def test_users_text_stays_text_on_the_page_and_in_its_figures(page):
    assert not {"b", "i"} & dict(page.tags).keys()
    assert page.text.count("</title><i>Trial</i>") == 2
    flow, _, _, balance, curves, diagnostics = figures(page)
    assert {AWKWARD, HIDDEN} <= set(curves) & set(flow)
    assert "<i>age</i>" in set(diagnostics) & set(balance)


def test_no_subject_is_named_but_the_notes_keep_their_reasons(result, page):
    assert "patient-0003" in result.cohort.notes[0]
    everything = " ".join([page.text, str(page.tags), str(figures(page))])
    assert "patient-" not in everything
    assert "-12.75" not in everything
    for words in ("Dropped 3 of 300", "negative time for 2 subjects", "missing for 1 subject"):
        assert words in page.sections["subjects"]


def test_subjects_are_named_on_request(result, tmp_path, no_figures):
    page = written(result, tmp_path, subject_data=True)
    listed = [row[2] for row in page.tables["diagnostics"][-1][1:]]
    assert listed == result.diagnostics().influential.query("time == 4")["id"].tolist()
    assert result.cohort.notes[0] in page.sections["subjects"]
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
    assert [each[1][0] for each in written(result, tmp_path).tables["estimates"][1:]] == expected


def test_given_contrasts_replace_the_default(tmp_path, no_figures):
    result = analysis(by="sex")
    between = result.contrast("never", "early", "ratio").between("f", "m")
    rmst = result.for_estimand("rmst").contrast("early", "never")
    tables = written(result, tmp_path, contrasts=[between, rmst]).tables["estimates"][1:]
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
    assert page.tables["results"][1][1][0] == "wait against never"
    assert "adjusts for no covariate" in page.sections["assumptions"]
    assert page.tables["working-models"][1][0][:3] == ["repeat", "fold", "term"]
    assert "treated late" in figures(page)[1]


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
        (lambda: {"subject_data": True, "min_count": 5}, "Choose one"),
        (lambda: {"min_count": 2.5}, "whole number"),
        (lambda: {"extras": [analysis().to_frame()]}, "holds a DataFrame"),
        (lambda: {"extras": analysis().to_frame()}, "holds a DataFrame"),
    ],
)
def test_bad_options_are_refused(options, message, tmp_path):
    with pytest.raises(msi.DataError, match=message):
        written(analysis(), tmp_path, **options())
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(Figure, "drawn", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        written(analysis(), tmp_path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_the_users_figures_and_style_neither_change_nor_matter():
    def image():
        return Figure(lambda figure: analysis().plot(figure.add_subplot()), (4, 3), "").drawn(
            format="png"
        )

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


def test_the_top_answers_the_question_in_the_studys_words_alone(tmp_path, no_figures):
    strategies = {"early": msi.TreatFromStart(within=30), "never": msi.NeverTreat()}
    rows = load_stanford_heart_transplants()
    read = msi.Cohort.from_intervals(rows, treated="transplant", covariates=["age"])
    result = quietly(msi.estimate, read.labelled(unit="days", event="death"), strategies, [60, 365])
    page = written(result, tmp_path)
    top = page.sections[None].partition("What would")[2].partition("Subjects")[0]
    # The tutorial's table has 0.651 (0.507 to 0.779) and 0.812 (0.557 to 0.936).
    assert "risk of death at 365 days would have been 65% (95% confidence interval 51 to 78)" in top
    assert "81% (56 to 94) with “never”" in top
    assert "16 percentage points lower than with “never” (33 lower to 12 higher)" in top
    assert "at 365 days only 2 untreated subjects remain" in top
    assert not re.search("grid|Cox|weight|hazard|one-step|influence|support|ridge|censor", top)
    assert list(page.sections)[1:9] == [
        *("the-target-trial", "subjects", "baseline-characteristics", "follow-up", "results"),
        *("sensitivity-analyses", "methods", "assumptions"),
    ]
    # R: median(stop), the reverse Kaplan-Meier median, and the median wait for a heart.
    for words in ("median of 90 days", "median is 916 days", "69 of 103", "median of 26 days"):
        assert words in page.sections["follow-up"]
    assert sum(int(row[1].split()[0]) for row in page.tables["follow-up"][1][1:]) == 69


def test_a_warning_about_an_early_time_alone_is_not_at_the_top(tmp_path, no_figures):
    page = written(analysis((1e-6, 1.0)), tmp_path)
    assert "No events for" in page.sections["warnings"]
    assert "had an event" not in page.sections[None]


def test_each_excluded_subject_is_counted_once(page):
    assert [row[1] for row in page.tables["subjects"][0][1:]] == ["300", "2", "1", "297"]


def test_no_small_count_is_shown_or_left_to_be_worked_out(tmp_path):
    data = frame(120)
    untreated = data["treatment_time"].isna()
    data.loc[untreated, "event"] = (np.arange(untreated.sum()) >= 3).astype(int)
    data.loc[:1, "age"], data["rare"] = np.nan, data.index % 40 == 7
    read = quietly(msi.Cohort.from_frame, data, covariates=["age", "rare"], missing="drop")
    strata = msi.get_learner("nelson_aalen", strata=["rare"])
    result = quietly(msi.estimate, read, {"never": msi.NeverTreat()}, [1, 4], learners=strata)
    (_, _, treated), (_, _, died), (_, _, lost) = read.counts().to_numpy()[:3]
    assert 0 < lost < 5 <= died < treated
    page = written(result, tmp_path, min_count=5)
    assert [row[1] for row in page.tables["subjects"][0][1:]] == ["*", "<5", "118"]
    assert "120" not in page.sections["subjects"] + page.sections["warnings"]
    assert "<5 censored" in figures(page)[1]
    # Either of the untreated's other exits gives it away, and so do the events and the censored.
    assert not {str(died), str(treated)} <= set(figures(page)[1])
    events, censored = died + read.counts()["count"][3], read.counts()["count"][4]
    assert not {f"n = {events}", f"{censored} censored"} <= set(figures(page)[1])
    assert page.tables["baseline-characteristics"][0][-1][2] == "<5"
    assert not re.search(r"(?<![<\d.])[1-4] (untreated )?subject", page.text)
    headers = {name for tables in page.tables.values() for table in tables for name in table[0]}
    assert not headers & {"events", "observed", "effective n", "cohort mean"}


def test_further_analyses_follow_the_results(tmp_path, no_figures):
    result = analysis(grid=20)
    check = msi.frailty_check(result, "early", "never", strengths=[0.5])
    profile = quietly(msi.timing_profile, cohort(), centers=[0.5, 1], half_widths=0.3, time=2)
    needed = result.contrast("early", "never").number_needed()
    extras = [check, profile, needed, result.given_survival(to=1), result.derive("odds")]
    sections = written(result, tmp_path, extras=extras).tables
    tables = [sections["sensitivity-analyses"][1], *sections["further-analyses"]]
    assert [table[0][0] for table in tables] == [
        *("Strength", "Centre of the window", "Comparison", "Strategy", "Comparison", "Strategy")
    ]
    assert tables[0][2][2].startswith(f"−{-100 * check.to_frame()['estimate'][1]:.0f} (")
    other = analysis(learners="nelson_aalen")
    page = written(result, tmp_path, extras={"<b>Unadjusted": other})
    assert "<b>Unadjusted" in page.sections["further-analyses"]
    assert "NelsonAalen" in page.sections["further-analyses"]


def test_the_competing_causes_are_reported_beside_the_outcome(tmp_path, no_figures):
    page = written(analysis(causes=2, outcome=1), tmp_path)
    other = analysis(causes=2, outcome=2).to_frame()["estimate"]
    shown = [float(row[-1].split("%")[0]) / 100 for row in page.tables["results"][-1][1:]]
    assert_allclose(shown, other, atol=0.005)
    assert "not treated as censoring" in page.sections["methods"]


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, ["adjusted for age and sex at baseline", "Cox models", "score"], ["fold", "scaled"]),
        ({"learners": "nelson_aalen"}, ["adjusted for no covariate", "Nelson-Aalen"], ["Cox"]),
        ({"learners": msi.get_learner("cox", formula="age")}, ["for age at baseline"], ["sex"]),
        ({"folds": 2, "repeats": 3}, ["2 folds, repeated 3 times"], []),
        ({"interval": "wald", "level": 0.9}, ["90% confidence intervals are Wald"], ["score"]),
        ({"max_weight": 4}, ["weight passed 4"], []),
    ],
)
def test_the_methods_are_true_to_the_settings(options, said, unsaid, tmp_path, no_figures):
    text = written(analysis(grid=20, **options), tmp_path).sections["methods"]
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []


def test_changing_covariates_are_in_the_methods(tmp_path, no_figures):
    read = quietly(msi.simulation.marker_scenario(True, True).cohort, 300, seed=1)
    strategies = {"kept": msi.Sustained(msi.TreatBy(3)), "never": msi.NeverTreat()}
    text = written(quietly(msi.estimate, read, strategies, [6]), tmp_path).sections["methods"]
    for words in (
        "latest recorded values of marker",
        "sequential regressions",
        "Under “kept” and “never”, nobody started, stopped or switched",
    ):
        assert words in text


@pytest.mark.parametrize(("name", "warned"), [("a.pdf", 1), ("a.DOC", 1), ("a.v2", 0), ("a", 0)])
def test_any_other_name_gets_html(name, warned, tmp_path, no_figures):
    result = analysis()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result.report(tmp_path / name)
    assert sum("written as HTML" in str(each.message) for each in caught) == warned
    assert (tmp_path / name).read_text(encoding="utf-8").startswith("<!DOCTYPE html>")
