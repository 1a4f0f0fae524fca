import importlib
import sys
import textwrap

import pytest

import msinterv as msi
from msinterv.contracts import registry
from msinterv_learners import Cox, NelsonAalen


@pytest.fixture(autouse=True)
def fresh_registry(monkeypatch):
    monkeypatch.setattr(registry, "_loaded", [])


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a distribution "acme" on the path, whose entry point is a module with this source."""

    def install(source):
        (tmp_path / "acme_plugin.py").write_text(textwrap.dedent(source))
        info = tmp_path / "acme-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text("[msinterv]\nacme_plugin = acme_plugin\n")
        monkeypatch.syspath_prepend(tmp_path)

    yield install
    sys.modules.pop("acme_plugin", None)


def offering(hook="msinterv_learners", parameters="", name="ridge"):
    return f"""
        import functools
        import msinterv as msi
        from msinterv_learners import Cox

        @msi.hookimpl
        def {hook}({parameters}):
            return {{{name!r}: functools.partial(Cox, penalty=0.5)}}
    """


def plugin_with(learners):
    class Notebook:
        @msi.hookimpl
        def msinterv_learners(self):
            return learners

    return Notebook


def test_the_bundled_plugins_come_through_entry_points():
    table = msi.plugins().set_index(["kind", "name"])
    assert table.plugin["learner", "cox"] == "msinterv_learners"
    assert table.plugin["estimand", "risk"] == "msinterv_estimands"
    assert table.source["learner", "cox"] == f"msinterv {msi.__version__}"
    assert msi.get_intervention("from_start", within=30) == msi.TreatFromStart(30)


def test_an_installed_plugin_is_found_and_its_source_is_listed(install):
    install(offering())
    assert msi.get_learner("ridge", strata="g") == Cox(penalty=0.5, strata="g")
    assert ("learner", "ridge", "acme_plugin", "acme 1.2") in msi.plugins().itertuples(index=False)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import a_library_that_is_missing", "a_library_that_is_missing"),
        ("raise SystemExit('no licence')", "no licence"),
        ("def broken(:", "SyntaxError"),
        (offering(hook="msinterv_lerners"), "msinterv_lerners"),
        (offering(parameters="config"), "take no arguments"),
        (offering(name="cox"), "'msinterv_learners' has that name"),
    ],
    ids=["import", "exit", "syntax", "misspelt hook", "signature", "clash"],
)
def test_a_faulty_installed_plugin_warns_once_and_the_rest_works(install, source, cause):
    install(source)
    with pytest.warns(msi.PluginWarning, match=f"(?s)'acme_plugin' from acme 1.2.*{cause}") as seen:
        assert msi.get_learner("cox") == Cox()
        msi.register(plugin_with({"mine": Cox}))
        assert "acme_plugin" not in set(msi.plugins().plugin)
    assert len(seen) == 1
    with pytest.raises(msi.DataError, match=r"'acme_plugin' from acme 1\.2 was not loaded"):
        msi.get_learner("ridge")


def test_a_plugin_is_registered_replaced_and_removed_at_run_time():
    assert msi.register(plugin_with({"mine": Cox})) == "Notebook"
    assert msi.get_learner("mine") == Cox()
    msi.register(plugin_with({"mine": NelsonAalen}))
    assert msi.get_learner("mine") == NelsonAalen()
    msi.unregister("Notebook")
    assert "mine" not in set(msi.plugins().name)
    with pytest.raises(msi.PluginError, match="no plugin 'Notebook'"):
        msi.unregister("Notebook")


def test_a_failed_replacement_keeps_the_plugin_as_it_was():
    msi.register(plugin_with({"mine": Cox}))
    with pytest.raises(msi.PluginError, match="'Notebook' offers the learner 'cox'"):
        msi.register(plugin_with({"other": NelsonAalen, "cox": NelsonAalen}))
    assert msi.get_learner("mine") == msi.get_learner("cox") == Cox()
    assert "other" not in set(msi.plugins().name)
    msi.register(plugin_with({"other": NelsonAalen}))
    assert "mine" not in set(msi.plugins().name)


class Misspelt:
    @msi.hookimpl
    def msinterv_learner(self):
        return {"mine": Cox}


class WithAnArgument:
    @msi.hookimpl
    def msinterv_learners(self, config):
        return {"mine": Cox}


class HalfMarked:
    @msi.hookimpl
    def msinterv_learners(self):
        return {"mine": Cox}

    def msinterv_interventions(self):
        return {"mine": msi.NeverTreat}


class Raising:
    @msi.hookimpl
    def msinterv_learners(self):
        raise KeyError("setting")


@pytest.mark.parametrize(
    ("plugin", "cause"),
    [
        (Misspelt, "unknown hook 'msinterv_learner'"),
        (WithAnArgument, "take no arguments"),
        (HalfMarked, "Mark msinterv_interventions"),
        (Raising, "raised KeyError"),
        (plugin_with([Cox]), "must return a dict"),
        (plugin_with({"mine": Cox()}), "must return a dict"),
        (plugin_with(None), "offers nothing"),
    ],
)
def test_a_faulty_plugin_is_refused_whole_and_by_name(plugin, cause):
    with pytest.raises(msi.PluginError, match=cause) as error:
        msi.register(plugin)
    assert repr(plugin.__name__) in str(error.value)
    assert "mine" not in set(msi.plugins().name)


def test_a_factory_of_the_wrong_kind_is_named():
    msi.register(plugin_with({"mine": msi.NeverTreat}))
    with pytest.raises(msi.PluginError, match=r"'Notebook' is a NeverTreat.*msinterv\.Learner"):
        msi.get_learner("mine")


def test_an_unknown_name_or_option_gets_those_that_exist():
    with pytest.raises(msi.DataError, match="Did you mean 'nelson_aalen'"):
        msi.get_learner("nelson-aalen")
    with pytest.raises(msi.DataError, match=r"'penalizer'.*formula, strata, penalty"):
        msi.get_learner("cox", penalizer=0.1)


ASKS_FIRST = """
    import msinterv as msi

    RIDGE = msi.get_learner("cox", penalty=0.5)

    @msi.hookimpl
    def msinterv_learners():
        return {"ridge": lambda: RIDGE}

    OWN = msi.get_learner("ridge") if __name__ in IMPORTED else None

    @msi.hookimpl
    def msinterv_interventions():
        return {"abstain": msi.NeverTreat}
"""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("imported", [[], ["acme_plugin"]])
def test_a_plugin_may_look_names_up_while_it_is_imported(install, imported):
    install(ASKS_FIRST.replace("IMPORTED", repr(imported)))
    for name in imported:
        assert Cox(penalty=0.5) == importlib.import_module(name).OWN
    assert msi.get_learner("ridge") == Cox(penalty=0.5)
    assert msi.get_intervention("abstain") == msi.NeverTreat()


def test_a_faulty_plugin_that_is_imported_first_is_reported_once_it_is_whole(install):
    install("import msinterv\nmsinterv.get_learner('cox')")
    importlib.import_module("acme_plugin")
    with pytest.warns(msi.PluginWarning, match="offers nothing"):
        msi.plugins()


def taking(name):
    class Older:
        @msi.hookimpl
        def msinterv_interventions(self):
            return {name: msi.NeverTreat}

    return Older


@pytest.mark.parametrize("name", ["uniformly", "by", "when", "sustained"])
def test_a_name_that_the_first_release_lacked_yields_to_a_plugin_until_it_leaves(name):
    def owners():
        table = msi.plugins()
        return table.plugin[table.name == name].tolist()

    for _ in range(2):
        msi.register(taking(name))
    assert msi.get_intervention(name) == msi.NeverTreat()
    assert owners() == ["Older"]
    with pytest.raises(msi.PluginError, match="'Older' has that name"):
        msi.register(taking(name), "another")
    msi.unregister("Older")
    assert owners() == ["msinterv"]


@pytest.mark.filterwarnings("error")
def test_such_a_name_yields_to_an_installed_plugin_and_an_older_name_does_not(install):
    install(offering("msinterv_interventions", name="by"))
    assert ("intervention", "by", "acme_plugin", "acme 1.2") in msi.plugins().itertuples(
        index=False
    )
    with pytest.raises(msi.PluginError, match="'msinterv' has that name"):
        msi.register(taking("window"))
