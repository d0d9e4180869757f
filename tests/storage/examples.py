"""The fits behind the stored files. `python examples.py <folder>` writes this version's."""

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


def outputs(fit):
    data = table().iloc[::9]
    found = {"predictions": fit.predict(data).tolist(), "text": str(fit)}
    if fit.family.outcome_kind == "survival":
        found["curves"] = fit.survival(data, times=[0.5, 2]).to_numpy().ravel().tolist()
    return found


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    made = fits()
    for name, fit in made.items():
        fit.save(folder / f"{name}.dar")
    expected = {name: outputs(fit) for name, fit in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
