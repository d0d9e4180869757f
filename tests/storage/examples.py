"""The fits behind the stored files. `python examples.py <folder>` writes this version's."""

import contextlib
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dar


def table():
    """Made by arithmetic, so that it is the same under every version of NumPy."""
    k = np.arange(160)
    made = pd.DataFrame(
        {f"x{j}": np.sin(k * (1.3 + j) + j) + np.cos(k // 8 * (j + 1)) for j in range(4)}
    )
    y = made.x0 - made.x1 + np.sin(k // 8) + np.sin(k**2)
    return made.assign(
        site=[f"s{each}" for each in k // 8],
        wave=k % 8,
        arm=np.array(["a", "b", "c"])[k**2 // 7 % 3],
        y=y,
        time=np.exp(y),
        event=k % 3 > 0,
        count=np.floor(np.exp(y / 2)),
    )


def fits():
    data = table()
    X, options = data[["x0", "x1", "x2", "x3", "arm", "site"]], {"groups": "site", "lambda1": 0.02}
    numbers = data[["x0", "x1", "x2", "x3"]]
    maps = ["cluster_means", "cluster_moments", "splines", "interactions", "pca", "missingness"]
    return {
        "maps": dar.fit(
            X, data.y, h=[*maps, dar.feature_map("proxies", columns="x3", degree=2)], **options
        ),
        "subgroups": dar.fit(
            numbers,
            data.y > 0,
            family="binomial",
            h=["cluster_means", "subgroup_distances"],
            lambda1=0.02,
        ),
        "kinship": dar.fit(
            X,
            data.y,
            h=dar.feature_map(
                "kinship", matrix=np.exp(-np.ptp(np.meshgrid(data.wave, data.wave), axis=0))
            ),
            **options,
        ),
        "formula": dar.regress(
            "y ~ bs(x0, df=4) + arm * np.abs(x1)",
            data,
            select="poly(x2, 2)",
            absorb="wave",
            random=dar.Effect("site", slopes=["x3"]),
            cv=3,
        ).fit,
        "survival": dar.regress(
            "Surv(time, event) ~ x0 + x1", data, strata="arm", random="site", h="censoring_survival"
        ).fit,
        "counts": dar.fit(
            X, data["count"], family=dar.families.NegativeBinomial(2.0), h="spectral", **options
        ),
        "treatment": dar.treatment_effect(
            numbers.assign(x3=data.x2 + data.x3),
            data.y,
            treatment="x0",
            z="x2",
            w="x3",
            h="splines",
            method="proximal_control",
        ).fit,
    }


def further_fits():
    """Each remaining map, family and kind of effect."""
    data = table().assign(weight=lambda t: 1 + t.wave / 3, flag=lambda t: t.y > 0.8)
    X, sites = data[["x0", "x1", "x2", "x3"]], data[["x0", "x1", "x2", "x3", "site"]]
    lone = sites.assign(site=sites.site.where(data.index % 18 > 0, data.index.astype(str)))
    names = sites.site.unique()
    related = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(20), range(20))), names, names)
    given, feature_map = {"lambda1": 0.01}, dar.feature_map
    by_site = given | {"groups": "site"}
    fits = {
        name: dar.fit(X, data.y, h=name, **given)
        for name in ("factor_scores", "sparse_pca", "subgroup_indicators")
    }
    for name in ("gamma", "huber", "quantile", "tweedie", "poisson"):
        y = data["count" if name == "poisson" else "time"]
        fits[name] = dar.fit(sites, y, family=name, h="cluster_means", **by_site)
    sloped = feature_map("cluster_means", screen=None, slopes=["x0"])
    moments = ["cluster_means", "cluster_moments"]
    return fits | {
        "probit": dar.fit(sites, data.flag, family="probit", **by_site),
        "genomic": dar.fit(X, data.y, h="kinship", **given),
        "pedigree": dar.fit(sites, data.y, h=feature_map("kinship", matrix=related), **by_site),
        "mean_slopes": dar.fit(sites, data.y, h=sloped, **by_site),
        "weighted": dar.fit(sites, data.y, h=moments, weights=data.weight, **by_site),
        "gaps": dar.fit(
            X.assign(x1=X.x1.where(data.wave > 0)), data.y.where(X.x0 < 1), h="missingness", **given
        ),
        "singletons": dar.fit(lone, data.y, absorb="site", **given),
        "separated": dar.fit(sites, data.flag, family="binomial", absorb=True, **by_site),
        "mixed_logistic": dar.regress(
            "flag ~ x0 + x1", data, family="binomial", groups="site", h="cluster_means", random=True
        ).fit,
        "crossed": dar.regress("y ~ x0 + x1", data, random=["site", "wave"]).fit,
        "nested": dar.regress("y ~ x0", data, random=["site", "site:arm"]).fit,
        "fixed_slopes": dar.regress("y ~ x0", data, absorb=dar.Effect("site", slopes=["x1"])).fit,
        "matched": dar.regress("Surv(time, event) ~ x0 + x1", data, absorb="site").fit,
        "offset": dar.regress("count ~ C(arm) + x0", data, family="poisson", offset="x2").fit,
        "iterated": dar.fit(sites, data.y, h="cluster_means", groups="site", iterate="min", cv=3),
        "indexed": dar.fit(
            X.set_index([data.site, data.wave]), data.y.to_numpy(), h="cluster_means", **given
        ),
    }


def outputs(fit):
    data = table().iloc[::9].set_index(["site", "wave"], drop=False)
    found = {"predictions": fit.predict(data).tolist(), "text": str(fit)}
    if fit.family.outcome_kind == "survival":
        found["curves"] = fit.survival(data, times=[0.5, 2]).to_numpy().ravel().tolist()
    return found


def averages(fit):
    """The predictions that version 1 could not always give."""
    data = table().iloc[::9]
    found = {"structural": fit.predict(data, kind="structural").tolist()}
    with contextlib.suppress(dar.InputError):  # An absorbed factor needs its labels.
        found["unlabelled"] = fit.predict(data.drop(columns="site")).tolist()
    return found


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    made = fits() | further_fits()
    for name, fit in made.items():
        fit.save(folder / f"{name}.dar")
    made["mixed_logistic"].save(folder / "shared.dar", clusters=False)
    loaded = {file.stem: dar.load(file) for file in sorted(folder.glob("*.dar"))}
    expected = {name: outputs(fit) | averages(fit) for name, fit in loaded.items()}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
