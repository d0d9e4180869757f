"""From a name and its options to a feature map or a K function."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, get_args

import pandas as pd

from dar.contract import Design, FeatureMap
from dar.errors import InputError, listing, suggestion
from dar.registry.discovery import Entry, Kind, entries


@dataclass(frozen=True)
class Configured:
    """A plugin's function with its options filled in."""

    function: Callable[..., Any]
    options: dict[str, Any]
    name: str
    source: str

    def __call__(self, design: Design) -> Any:
        return self.function(design, **self.options)


def feature_map(name: str | FeatureMap, /, **options: Any) -> FeatureMap:
    """A feature map with options, to pass as `h`.

    Parameters
    ----------
    name : str or FeatureMap
        A name from `dar.available()`, or `"source:name"` where two plugins share it.
    **options
        The map's keyword options.

    Returns
    -------
    FeatureMap

    Examples
    --------
    >>> data = dar.simulate.clustered(m=50, p=20, p0=5)
    >>> every_mean = dar.feature_map("cluster_means", screen=None)
    >>> len(dar.fit(data.X, data.y, h=every_mean, groups=data.groups).nuisance_coef)
    20
    """
    if isinstance(name, FeatureMap):
        entry = Entry("h", name.name or "h", "", name)
    else:
        entry = find("h", name)
    summarize = _configure(entry, entry.value.summarize, options)
    return replace(entry.value, summarize=summarize, name=entry.name)


def k_matrix(name: str | Callable[..., Any], /, **options: Any) -> Callable[[Design], Any]:
    """A K matrix with options, to pass as `k`.

    Parameters
    ----------
    name : str or callable
        A name from `dar.available()`, or `"source:name"` where two plugins share it.
    **options
        The function's keyword options.

    Returns
    -------
    callable
        A function from a `dar.Design` to K.

    Examples
    --------
    >>> dar.k_matrix("cov")(dar.Design(np.array([[0.0], [4.0]])))
    array([[4.]])
    """
    if callable(name):
        entry = Entry("k", getattr(name, "__name__", "function"), "", name)
    else:
        entry = find("k", name)
    return _configure(entry, entry.value, options)


def available(*, kind: Kind | None = None) -> pd.DataFrame:
    """What is registered: every feature map, K matrix, family and penalty.

    Parameters
    ----------
    kind : {"h", "k", "family", "penalty"}, optional
        List this kind alone.

    Returns
    -------
    DataFrame
        With the columns `kind`, `name`, `source` and `description`.

    Examples
    --------
    >>> dar.available().query("name == 'cov'")["kind"].item()
    'k'
    >>> dar.available(kind="penalty")["name"].tolist()
    ['lasso', 'mcp', 'scad']
    """
    if kind is not None and kind not in get_args(Kind):
        raise InputError(f"kind={kind!r} is unknown. {suggestion(kind, get_args(Kind))}")
    rows = []
    for entry in entries():
        if kind in (None, entry.kind):
            described = inspect.getdoc(entry.value.summarize if entry.kind == "h" else entry.value)
            rows.append((*entry[:3], (described or "").partition("\n")[0]))
    return pd.DataFrame(sorted(rows), columns=["kind", "name", "source", "description"])


def find(kind: str, name: Any) -> Entry:
    if not isinstance(name, str):
        raise InputError(f"{kind} must be named by text, not by {name!r}.")
    # A built-in name loads no plugin, so a plugin can look one up while it is being imported.
    is_built_in = (kind, name, "dar") in [entry[:3] for entry in entries(load=False)]
    known = [entry for entry in entries(load=not is_built_in) if entry.kind == kind]
    found = [entry for entry in known if name in (entry.name, f"{entry.source}:{entry.name}")]
    if len(found) > 1:
        choices = listing(f"{entry.source}:{entry.name}" for entry in found)
        raise InputError(
            f"{kind}={name!r} is offered by {len(found)} plugins. Pick one of {choices}."
        )
    if not found:
        names = [f"{entry.source}:{entry.name}" if ":" in name else entry.name for entry in known]
        raise InputError(f"{kind}={name!r} is not registered. {suggestion(name, names)}")
    return found[0]


def _configure(entry: Entry, function: Callable[..., Any], options: dict[str, Any]) -> Configured:
    if isinstance(function, Configured):
        entry = entry._replace(name=function.name, source=function.source)
        options, function = function.options | options, function.function
    parameters = list(inspect.signature(function).parameters.values())[1:]
    named = [
        each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    names = [each.name for each in named]
    unknown = [option for option in options if option not in names]
    if unknown and not any(each.kind is each.VAR_KEYWORD for each in parameters):
        raise InputError(
            f"{entry.name!r} has no option {unknown[0]!r}. {suggestion(unknown[0], names)}"
        )
    for each in named:
        if each.default is each.empty and each.name not in options:
            maker = "feature_map" if entry.kind == "h" else "k_matrix"
            raise InputError(
                f"{entry.name!r} needs the option {each.name!r}. "
                f"Pass {entry.kind}=dar.{maker}({entry.name!r}, {each.name}=...)."
            )
    return Configured(function, options, entry.name, entry.source)
