"""Finding plugins, on first use. One that is broken is left out with a warning."""

import importlib
import inspect
import os
import threading
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any, Literal, NamedTuple, TypeAlias

import pluggy

from dar import contract
from dar.errors import InputError, PluginError, suggestion, warn
from dar.families import BaseFamily
from dar.penalties import Penalty

Kind: TypeAlias = Literal["h", "k", "family", "penalty"]
_HOOKS: dict[str, Kind] = {
    "dar_feature_maps": "h",
    "dar_k_matrices": "k",
    "dar_families": "family",
    "dar_penalties": "penalty",
}
_BUILT_IN = ("dar.feature_maps", "dar.k_matrices", "dar.registry.built_in")


class Entry(NamedTuple):
    kind: Kind
    name: str
    source: str
    value: Any
    plugin: str = ""  # The name of the module or class that offers it, unless that is dar's own.
    is_installed: bool = True  # As against registered by hand.


class _Registered(NamedTuple):
    plugin: object
    entries: list[Entry]


_lock = threading.RLock()
_plugins: dict[str, _Registered] = {}


def entries(*, load: bool = True) -> list[Entry]:
    """Without `load`, only the built-ins and what `register` added."""
    with _lock:
        _add_built_ins()
        if load:
            _add_installed()
        found = (entry for each in _plugins.values() for entry in each.entries)
        return [each for each in found if load or each.source == "dar" or not each.is_installed]


def register(plugin: object, *, name: str | None = None) -> None:
    """Add the maps, matrices, families and penalties of a module or object, for this process.

    Parameters
    ----------
    plugin : module or object
        It has a function or method marked with `dar.hookimpl`.
    name : str, optional
        Its source in `dar.available()`, by default its own name or its class's. A plugin that is
        registered under the same name is replaced, so a notebook cell can be run again.

    Examples
    --------
    >>> class Mine:
    ...     @dar.hookimpl
    ...     def dar_k_matrices(self):
    ...         return {"ones": lambda design: np.eye(design.X.shape[1])}
    >>> dar.register(Mine())
    >>> "ones" in set(dar.available()["name"])
    True
    >>> dar.unregister("Mine")
    """
    source = name or getattr(plugin, "__name__", type(plugin).__name__)
    with _lock:
        _add_built_ins()
        if (key := _key_of(plugin)) not in (None, source):
            raise InputError(f"plugin is registered already, as {key!r}.")
        _add(plugin() if inspect.isclass(plugin) else plugin, source, source)


def unregister(plugin: object) -> None:
    """Remove a plugin.

    Parameters
    ----------
    plugin : module, object or str
        What was given to `dar.register`, or its name.

    Examples
    --------
    >>> class Mine:
    ...     @dar.hookimpl
    ...     def dar_k_matrices(self):
    ...         return {"ones": lambda design: np.eye(design.X.shape[1])}
    >>> plugin = Mine()
    >>> dar.register(plugin)
    >>> dar.unregister(plugin)
    >>> "ones" in set(dar.available()["name"])
    False
    """
    with _lock:
        entries()
        key = plugin if isinstance(plugin, str) else _key_of(plugin)
        key = key or getattr(plugin, "__name__", None)
        if key not in _plugins:
            raise InputError(f"plugin {plugin!r} is not registered. {suggestion(key, _plugins)}")
        del _plugins[key]


def _key_of(plugin: object) -> str | None:
    return next((key for key, each in _plugins.items() if each.plugin is plugin), None)


@cache
def _add_built_ins() -> None:
    for module in _BUILT_IN:
        _add(importlib.import_module(module), module, "dar")


@cache
def _unloaded() -> list[metadata.EntryPoint]:
    is_enabled = os.environ.get("DAR_DISABLE_PLUGINS", "") in ("", "0")
    return list(metadata.entry_points(group="dar")) if is_enabled else []


def _add_installed() -> None:
    faults, points = [], _unloaded()
    while points:
        point = points.pop(0)
        source = point.dist.name if point.dist else point.name
        try:
            _add(point.load(), f"{source}:{point.name}", source)
        except (Exception, SystemExit) as error:
            faults.append(f"The plugin {source!r} is left out. {type(error).__name__}: {error}")
    for fault in faults:  # Only now, so that a warning turned into an error loses no plugin.
        warn(fault)


def _add(plugin: object, key: str, source: str) -> None:
    """Register all of a plugin, or none of it."""
    try:
        own = "" if source == "dar" else getattr(plugin, "__name__", type(plugin).__name__)
        found = _collect(plugin, source)
        found = [entry._replace(plugin=own, is_installed=key != source) for entry in found]
        _plugins[key] = _Registered(plugin, found)
    except Exception as error:
        raise PluginError(f"{source!r} cannot be registered: {error}") from error


def _collect(plugin: object, source: str) -> list[Entry]:
    # With a manager of its own, a plugin is never hashed or compared with another.
    manager, found = pluggy.PluginManager("dar"), list[Entry]()
    manager.add_hookspecs(contract)
    manager.register(plugin, source)
    if not (callers := manager.get_hookcallers(plugin)):
        raise ValueError(f"it has no hook. Mark one of {', '.join(_HOOKS)} with @dar.hookimpl.")
    for name, caller in {caller.name: caller for caller in callers}.items():
        if name not in _HOOKS:
            if all(each.optionalhook for each in caller.get_hookimpls()):
                continue
            raise ValueError(f"{name!r} is no hook. {suggestion(name, _HOOKS)}")
        for offered in caller():
            if not isinstance(offered, Mapping):
                raise ValueError(f"{name} must return a dict by name, not {offered!r}.")
            found += [_entry(_HOOKS[name], *item, source) for item in offered.items()]
    return found


def _entry(kind: Kind, name: object, value: object, source: str) -> Entry:
    if not isinstance(name, str) or not name or ":" in name:
        raise ValueError(f"{name!r} is no valid name: use text without a colon.")
    is_valid, wanted = {
        "h": (isinstance(value, contract.FeatureMap), "a dar.FeatureMap"),
        "k": (callable(value), "a function"),
        "family": (callable(value) or isinstance(value, BaseFamily), "a family or its class"),
        "penalty": (callable(value) or isinstance(value, Penalty), "a penalty or its class"),
    }[kind]
    if not is_valid:
        raise ValueError(f"{name!r} must be {wanted}.")
    return Entry(kind, name, source, value)
