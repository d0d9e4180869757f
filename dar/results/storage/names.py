"""Maps and families are code, so a file keeps their names, and loading looks them up."""

from dataclasses import fields, is_dataclass, replace

from dar.contract import FeatureMap
from dar.design import confounder_scores
from dar.errors import InputError, PluginError
from dar.families import BaseFamily
from dar.registry.checks import blaming
from dar.registry.discovery import Entry, entries
from dar.registry.lookup import Configured
from dar.results.storage.values import Codec, Record, Unsavable

_REGISTER = "and call dar.register before saving and before loading."
# A map that treatment_effect uses, and that users cannot name.
_UNLISTED = Entry("h", confounder_scores.MAP.name, "dar", confounder_scores.MAP)


def write_map(part: FeatureMap, summary: object) -> Record:
    maps = [entry for entry in (_UNLISTED, *entries()) if entry.kind == "h"]
    alike = [entry for entry in maps if entry.value.transform is part.transform]
    if not (entry := next((e for e in alike if e.name == part.name), next(iter(alike), None))):
        raise InputError(
            f"The map {part.name!r} has no registered name, by which a file could find it. "
            f"Offer it in a plugin's dar_feature_maps, {_REGISTER}"
        )
    with blaming("h", part.summarize):
        state = part.to_state(summary) if part.to_state else summary
    try:
        Codec([]).write(state)
    except Unsavable as fault:
        raise InputError(
            f"The summary of the map {part.name!r} holds a {fault.args[0].__name__}, "
            "and a file takes only arrays and plain values. Pickle the fit, or "
            "give its FeatureMap the functions to_state and from_state."
        ) from None
    return _named(entry, state=state, ignores=part.ignores)


def read_map(record: Record) -> tuple[FeatureMap, object]:
    entry = _entry("h", record)
    summarize = Configured(entry.value.summarize, {}, entry.name, entry.source)
    part = replace(entry.value, summarize=summarize, name=entry.name, ignores=record["ignores"])
    with blaming("h", summarize):
        return part, part.from_state(record["state"]) if part.from_state else record["state"]


def write_family(family: BaseFamily) -> Record:
    for entry in entries():
        if entry.kind == "family" and _class_of(entry) is type(family):
            return _named(entry, state=_parameters_of(family))
    raise InputError(
        f"The family {family.name!r} has no registered name, by which a file could find it. "
        f"Offer its class in a plugin's dar_families, {_REGISTER}"
    )


def read_family(record: Record) -> BaseFamily:
    own = _class_of(_entry("family", record))
    if is_dataclass(own):
        return own(**record["state"])
    family = own.__new__(own)
    vars(family).update(record["state"])
    return family


def _parameters_of(family: BaseFamily) -> dict[str, object]:
    if is_dataclass(family):
        return {field.name: getattr(family, field.name) for field in fields(family) if field.init}
    return dict(vars(family))


def _class_of(entry: Entry) -> type[BaseFamily]:
    if isinstance(entry.value, type):
        return entry.value
    return type(entry.value() if callable(entry.value) else entry.value)


def _named(entry: Entry, **more: object) -> Record:
    return Record(name=entry.name, source=entry.source, plugin=entry.plugin, **more)


def _entry(kind: str, record: Record) -> Entry:
    """That of the plugin which was used. Another's of the same name may be a different thing."""
    name, source, plugin = record["name"], record["source"], record["plugin"]
    for entry in (_UNLISTED, *entries()):
        is_same = entry.source == source and (entry.is_installed or plugin in (None, entry.plugin))
        # A module that was registered by hand may since have been installed, or the reverse.
        has_moved = entry.plugin == (plugin or source) and (
            entry.is_installed or entry.source == entry.plugin
        )
        if entry[:2] == (kind, name) and (is_same or has_moved):
            return entry
    called = f"{source!r} ({plugin})" if plugin and plugin != source else repr(source)
    raise PluginError(
        f"The saved fit needs {kind}={name!r} from the plugin {called}, which is missing. "
        f"Install it, or call dar.register(plugin, name={source!r})."
    )
