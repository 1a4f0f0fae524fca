"""Finding learners, estimands and interventions by name."""

import functools
import inspect
import sys
import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import attrs
import pandas as pd
import pluggy

from msinterv.contracts.estimand import Estimand
from msinterv.contracts.intervention import Intervention
from msinterv.contracts.learner import Learner
from msinterv.contracts.regressor import Regressor
from msinterv.errors import DataError, PluginError, PluginWarning, unknown_name, warn

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

_GROUP = "msinterv"
_HOOKS = {
    **{kind: f"msinterv_{kind}s" for kind in ("learner", "estimand", "intervention", "regressor")},
    "quantity": "msinterv_quantities",
}
# The names of the first release. Any other that msinterv has yields to a plugin's, which may be
# the older of the two.
_RESERVED = {
    "learner": {"nelson_aalen", "cox", "boosting", "super_learner", "lifelines", "sksurv"},
    "estimand": {"risk", "survival", "rmst", "time_lost", "occupation", "reached", "time_in_state"},
    "intervention": {
        *("never", "natural_course", "from_start", "window", "smooth_window", "at"),
        *("scale_hazard", "delay_until", "stop_after", "by_covariates"),
    },
}
_hookspec = pluggy.HookspecMarker(_GROUP)

hookimpl = pluggy.HookimplMarker(_GROUP)
"""Marks a hook: `msinterv_learners`, `_estimands`, `_interventions`, `_regressors` or
`_quantities`."""


class _Specs:
    """Each hook takes no arguments and returns `{name: class or factory}`."""

    @_hookspec
    def msinterv_learners(self) -> Mapping[str, Callable[..., Learner]] | None:
        """The plugin's learners."""

    @_hookspec
    def msinterv_estimands(self) -> Mapping[str, Callable[..., Estimand]] | None:
        """The plugin's estimands."""

    @_hookspec
    def msinterv_interventions(self) -> Mapping[str, Callable[..., Intervention]] | None:
        """The plugin's interventions."""

    @_hookspec
    def msinterv_regressors(self) -> Mapping[str, Callable[..., Regressor]] | None:
        """The plugin's regressors."""

    @_hookspec
    def msinterv_quantities(self) -> Mapping[str, Callable[..., Any]] | None:
        """The plugin's functions for `Result.derive`."""


CORE_INTERVENTIONS: dict[str, Callable[..., Intervention]] = {}
"""`msinterv.interventions` fills this in when it is imported."""


class _CoreInterventions:
    @hookimpl
    def msinterv_interventions(self) -> Mapping[str, Callable[..., Intervention]]:
        return CORE_INTERVENTIONS


@attrs.frozen
class _Entry:
    factory: Callable[..., Any]
    plugin: str
    source: str

    @functools.cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.factory)


def _offered(hook: Callable[[], object], who: str) -> Mapping[str, Callable[..., Any]]:
    try:
        offered = hook()
    except Exception as error:
        raise PluginError(f"{who} raised {type(error).__name__}: {error}") from error
    if offered is None:
        return {}
    if not isinstance(offered, Mapping) or not all(
        isinstance(key, str) and callable(value) for key, value in offered.items()
    ):
        raise PluginError(
            f"{who} must return a dict from names to classes or factories, not {offered!r}."
        )
    return offered


def _is_bundled(point: "EntryPoint") -> bool:
    return point.dist is not None and point.dist.name == "msinterv"


def _is_being_imported(module: str) -> bool:
    """Whether the import of some module in this one's package has begun and not yet ended."""
    package = module.partition(".")[0]
    # importlib has no public way to ask.
    return any(
        getattr(getattr(each, "__spec__", None), "_initializing", False)
        for name, each in sys.modules.copy().items()
        if name.partition(".")[0] == package
    )


class _Registry:
    """A plugin manager, and the names that its plugins have claimed."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager(_GROUP)
        self.manager.add_hookspecs(_Specs)
        self.entries: dict[tuple[str, str], _Entry] = {}
        self.failures: dict[str, str] = {}
        self.yielding: dict[tuple[str, str], _Entry] = {}
        self.waiting: list[EntryPoint] = []
        self.add(_CoreInterventions(), "msinterv", "msinterv", bundled=True)

    def discover(self) -> None:
        import importlib.metadata

        # The bundled plugins go first, so that a stranger cannot take their names.
        points = importlib.metadata.entry_points(group=_GROUP)
        self.waiting = sorted(points, key=lambda point: (not _is_bundled(point), point.name))

    def load(self) -> list[str]:
        """Add the installed plugins that are waiting, and return the new failures.

        A plugin's own import may be what asks for a name. It then offers what it has so far, and
        is read again at the next look-up.
        """
        points, self.waiting, unfinished, failures = self.waiting, [], [], {}
        for point in points:
            source = f"{point.dist.name} {point.dist.version}" if point.dist else point.value
            if any((e.plugin, e.source) == (point.name, source) for e in self.entries.values()):
                self.remove(point.name)
            if _is_being_imported(point.module):
                unfinished.append(point)
            try:
                self.add(point.load(), point.name, source, bundled=_is_bundled(point))
            except (Exception, SystemExit) as error:
                if point not in unfinished:
                    failures[point.name] = (
                        f"The plugin {point.name!r} from {source} was not loaded: "
                        f"{type(error).__name__}: {error}"
                    )
        self.waiting = unfinished
        self.failures |= failures
        return list(failures.values())

    def add(self, plugin: object, name: str, source: str, *, bundled: bool = False) -> None:
        """Register a plugin whole, or not at all."""
        if self.manager.has_plugin(name) or self.manager.is_registered(plugin):
            raise PluginError(f"The plugin {name!r} is already registered.")
        try:
            self.manager.register(plugin, name)
            self.manager.check_pending()
            claims = self._claims(plugin, name, source)
        except pluggy.PluginValidationError as error:
            self.manager.unregister(name=name)
            hooks = ", ".join(f"{hook}()" for hook in _HOOKS.values())
            raise PluginError(
                f"The plugin {name!r} has a bad hook: {error}\nThe hooks are {hooks}, and they "
                "take no arguments."
            ) from None
        except BaseException:
            self.manager.unregister(name=name)
            raise
        self.entries.update(claims)
        for (kind, key), entry in claims.items():
            if bundled and key not in _RESERVED.get(kind, ()):
                self.yielding[kind, key] = entry

    def _claims(self, plugin: object, name: str, source: str) -> dict[tuple[str, str], _Entry]:
        claims = {}
        for kind, hook_name in _HOOKS.items():
            hooks = getattr(self.manager.hook, hook_name).get_hookimpls()
            own = [hook.function for hook in hooks if hook.plugin is plugin]
            if not own and callable(getattr(plugin, hook_name, None)):
                raise PluginError(
                    f"Mark {hook_name} of the plugin {name!r} with @msinterv.hookimpl."
                )
            for hook in own:
                for key, factory in _offered(hook, f"{hook_name}() of the plugin {name!r}").items():
                    if self.entries.get((kind, key)) is not self.yielding.get((kind, key)):
                        raise PluginError(
                            f"The plugin {name!r} offers the {kind} {key!r}, but the plugin "
                            f"{self.entries[kind, key].plugin!r} has that name. Choose another."
                        )
                    claims[kind, key] = _Entry(factory, name, source)
        if not claims:
            raise PluginError(
                f"The plugin {name!r} offers nothing. It needs a hook, marked with "
                "@msinterv.hookimpl, that returns a dict from names to classes."
            )
        return claims

    def remove(self, name: str) -> None:
        self.manager.unregister(name=name)
        self.yielding, kept = (
            {key: entry for key, entry in each.items() if entry.plugin != name}
            for each in (self.yielding, self.entries)
        )
        self.entries = kept | {key: each for key, each in self.yielding.items() if key not in kept}


_lock = threading.RLock()
_loaded: list[_Registry] = []


def _registry() -> _Registry:
    # Discovery waits for the first look-up, because plugins import msinterv themselves.
    with _lock:
        if not _loaded:
            _loaded.append(_Registry())
            _loaded[0].discover()
        for failure in _loaded[0].load():
            warn(PluginWarning(failure))
        return _loaded[0]


_RUN_TIME = "registered at run time"


def register(plugin: object, name: str | None = None) -> str:
    """Register a module, class or object with hooks, and return the plugin's name.

    Registering under the same name again replaces the plugin, so a notebook cell can be rerun.
    """
    registry = _registry()
    name = name or str(getattr(plugin, "__name__", type(plugin).__name__))
    with _lock:
        plugin, replaced = plugin() if inspect.isclass(plugin) else plugin, None
        if any(e.plugin == name and e.source == _RUN_TIME for e in registry.entries.values()):
            replaced = registry.entries
            registry.remove(name)
        try:
            registry.add(plugin, name, _RUN_TIME)
        except PluginError:
            if replaced is not None:
                # A stand-in holds the name, because a reloaded module's own hooks may be faulty.
                registry.manager.register(object(), name)
                registry.entries = replaced
            raise
    return name


def unregister(name: str) -> None:
    """Remove a plugin and everything that it offers."""
    registry = _registry()
    with _lock:
        if not registry.manager.has_plugin(name):
            known = [each for each, _ in registry.manager.list_name_plugin()]
            raise PluginError(unknown_name("plugin", name, known))
        registry.remove(name)


def plugins() -> pd.DataFrame:
    """What can be asked for by name: a table with the columns kind, name, plugin and source."""
    entries = _registry().entries
    rows = [(kind, name, entry.plugin, entry.source) for (kind, name), entry in entries.items()]
    rows.sort(key=lambda row: list(_HOOKS).index(row[0]))
    return pd.DataFrame(rows, columns=["kind", "name", "plugin", "source"])


def _entry(kind: str, name: str) -> _Entry:
    registry = _registry()
    entry = registry.entries.get((kind, name))
    if entry is None:
        known = [each for each_kind, each in registry.entries if each_kind == kind]
        raise DataError(" ".join([unknown_name(kind, name, known), *registry.failures.values()]))
    return entry


def get_quantity(name: str) -> Callable[..., Any]:
    return _entry("quantity", name).factory


def _build(kind: str, base: Any, name: str, options: Mapping[str, Any]) -> Any:
    entry = _entry(kind, name)
    signature = entry.signature
    try:
        signature.bind(**options)
    except TypeError as error:
        raise DataError(
            f"The {kind} {name!r} cannot be built: {error}. "
            f"Its options are: {', '.join(signature.parameters) or 'none'}."
        ) from None
    built = entry.factory(**options)
    if not isinstance(built, base):
        raise PluginError(
            f"The {kind} {name!r} of the plugin {entry.plugin!r} is a {type(built).__name__}, "
            f"which does not derive from msinterv.{base.__name__}."
        )
    return built


def get_learner(name: str, /, **options: Any) -> Learner:
    """Build a registered learner, as in `get_learner("cox", penalty=0.1)`."""
    return _build("learner", Learner, name, options)


def bundled_learner(name: str) -> Learner:
    """msinterv's own learner of this name, even if a plugin has taken the name."""
    entry = _registry().yielding.get(("learner", name))
    return get_learner(name) if entry is None else entry.factory()


def get_regressor(name: str, /, **options: Any) -> Regressor:
    """Build a registered regressor, as in `get_regressor("glm", formula="age + bs(cd4, df=4)")`."""
    return _build("regressor", Regressor, name, options)


def get_estimand(name: str, /, **options: Any) -> Estimand:
    """Build a registered estimand."""
    return _build("estimand", Estimand, name, options)


def get_intervention(name: str, /, **options: Any) -> Intervention:
    """Build a registered intervention, as in `get_intervention("from_start", within=30)`."""
    return _build("intervention", Intervention, name, options)


def resolve(kind: str, base: Any, choice: object) -> Any:
    """The object that a user's choice, a name or the object itself, stands for."""
    if isinstance(choice, str):
        return _build(kind, base, choice, {})
    if isinstance(choice, base):
        return choice
    if inspect.isclass(choice) and issubclass(choice, base):
        raise DataError(f"{choice.__name__} is a class. Pass an instance: {choice.__name__}(...).")
    raise DataError(
        f"{choice!r} is no {kind}. Pass a registered name, or a msinterv.{base.__name__}."
    )
