"""Finding plugins, on first use. One that is broken is left out with a warning."""

import importlib
import inspect
import os
import threading
from collections.abc import Mapping
from importlib import metadata
from typing import Any, NamedTuple

import pluggy

from dar.errors import InputError, PluginError, suggestion, warn
from dar.registry import contract

_HOOKS = {"dar_feature_maps": "h", "dar_k_matrices": "k"}
_BUILT_IN = ("dar.feature_maps", "dar.k_matrices")


class Entry(NamedTuple):
    kind: str
    name: str
    source: str
    value: Any


_lock = threading.RLock()
_manager = pluggy.PluginManager("dar")
_manager.add_hookspecs(contract)
_entries: dict[str, list[Entry]] = {}  # By the manager's name for the plugin.
_discovered = False


def entries() -> list[Entry]:
    with _lock:
        _discover()
        return [entry for group in _entries.values() for entry in group]


def register(plugin: Any, *, name: str | None = None) -> None:
    """Add the feature maps and K matrices of a module or object, for this process.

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
        _discover()
        if _manager.is_registered(plugin) and _manager.get_name(plugin) != source:
            raise InputError(f"plugin is registered already, as {_manager.get_name(plugin)!r}.")
        if source in _entries:
            unregister(source)
        _add(plugin() if inspect.isclass(plugin) else plugin, source, source)


def unregister(plugin: Any) -> None:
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
        _discover()
        key = plugin if isinstance(plugin, str) else _manager.get_name(plugin)
        key = key or getattr(plugin, "__name__", None)
        if key not in _entries:
            raise InputError(f"plugin {plugin!r} is not registered. {suggestion(key, _entries)}")
        _manager.unregister(name=key)
        del _entries[key]


def _discover() -> None:
    global _discovered
    if _discovered:
        return
    _discovered = True
    for module in _BUILT_IN:
        _add(importlib.import_module(module), module, "dar")
    if os.environ.get("DAR_DISABLE_PLUGINS", "") not in ("", "0"):
        return
    faults = []
    for point in metadata.entry_points(group="dar"):
        source = point.dist.name if point.dist else point.name
        try:
            _add(point.load(), f"{source}:{point.name}", source)
        except (Exception, SystemExit) as error:
            faults.append(f"The plugin {source!r} is left out. {type(error).__name__}: {error}")
    for fault in faults:  # Only now, so that a warning turned into an error loses no plugin.
        warn(fault)


def _add(plugin: Any, key: str, source: str) -> None:
    """Register all of a plugin, or none of it."""
    try:
        _manager.register(plugin, key)
        found = _collect(plugin, source)
    except Exception as error:
        if _manager.has_plugin(key):
            _manager.unregister(name=key)
        raise PluginError(f"{source!r} cannot be registered: {error}") from error
    _entries[key] = found


def _collect(plugin: Any, source: str) -> list[Entry]:
    found: list[Entry] = []
    callers = _manager.get_hookcallers(plugin) or []
    for caller in callers:
        if caller.name not in _HOOKS:
            raise ValueError(f"{caller.name!r} is no hook. {suggestion(caller.name, _HOOKS)}")
        others = [other for other in _manager.get_plugins() if other is not plugin]
        for offered in _manager.subset_hook_caller(caller.name, others)():
            if not isinstance(offered, Mapping):
                raise ValueError(f"{caller.name} must return a dict by name, not {offered!r}.")
            found += [_entry(_HOOKS[caller.name], *item, source) for item in offered.items()]
    if not callers:
        raise ValueError(f"it has no hook. Mark {' or '.join(_HOOKS)} with @dar.hookimpl.")
    return found


def _entry(kind: str, name: Any, value: Any, source: str) -> Entry:
    if not isinstance(name, str) or not name or ":" in name:
        raise ValueError(f"{name!r} is no valid name: use text without a colon.")
    if not (isinstance(value, contract.FeatureMap) if kind == "h" else callable(value)):
        raise ValueError(f"{name!r} must be {'a dar.FeatureMap' if kind == 'h' else 'a function'}.")
    return Entry(kind, name, source, value)
