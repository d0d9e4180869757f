"""Each built-in H and K on data where it should help, beside the lasso without it.

python benchmarks/maps.py [--parts h k learner noise] [--replications N] [--jobs N]
"""

from functools import partial

import numpy as np
import pandas as pd
import studies
from sklearn.ensemble import RandomForestRegressor

import dar
from dar import simulate


def linear(rng, X, coef, latent=0.0, groups=None):
    """y = Xβ + latent + standard noise. `coef` is padded with zeros."""
    frame = pd.DataFrame(X).add_prefix("x")
    beta = pd.Series(np.pad(coef, (0, X.shape[1] - len(coef))), frame.columns)
    y = X @ beta + latent + rng.normal(size=len(X))
    return simulate.Data(frame, y, beta, latent + np.zeros(len(X)), groups=groups)


def random_slopes(random_state):
    """The slope of x0 goes with the cluster's level, and so does the spread of x0."""
    rng, groups = np.random.default_rng(random_state), np.arange(1000) // 10
    level = rng.normal(size=100)[groups]
    X = rng.normal(size=(1000, 30))
    X[:, 3:13] += level[:, None]
    X[:, 0] *= np.exp(level / 2)
    return linear(rng, X, [1, 1, 1], level * X[:, 0], groups)


def unequal_spreads(random_state):
    """Skewed covariates, whose scale in a cluster goes with its latent effect."""
    rng, groups = np.random.default_rng(random_state), np.arange(1000) // 20
    scale = rng.uniform(0.5, 2, 50)[groups]
    X = np.c_[rng.normal(size=(1000, 10)), rng.uniform(0, 3, (1000, 20)) * scale[:, None]]
    return linear(rng, X, [1, 1, 1], scale**2, groups)


def common_factor(random_state, loaded=60):
    rng = np.random.default_rng(random_state)
    X, factor = rng.normal(size=(400, 100)), rng.normal(size=400)
    X[:, -loaded:] += np.outer(factor, rng.uniform(0.5, 1, loaded))
    return linear(rng, X, [1, 1, 1], 2 * factor)


def curved(random_state, curve):
    """The covariates from x5 on are noisy readings of an effect that is not linear in x3 and x4."""
    rng = np.random.default_rng(random_state)
    X = rng.normal(size=(400, 20))
    latent = curve(X[:, 3], X[:, 4])
    X[:, 5:] += latent[:, None] / 2
    return linear(rng, X, [1, 1, 1], latent)


def near_copies(random_state):
    """Five blocks of ten nearly equal covariates. The members of a block share one coefficient."""
    rng = np.random.default_rng(random_state)
    X = np.repeat(rng.normal(size=(100, 5)), 10, axis=1) + 0.2 * rng.normal(size=(100, 50))
    return linear(rng, X, np.repeat([0.2, -0.2], 10))


def many_weak_effects(random_state):
    rng = np.random.default_rng(random_state)
    return linear(rng, rng.normal(size=(200, 40)), np.resize([0.1, -0.1], 40))


def cluster_summaries(random_state, effect):
    """200 clusters of 8 rows, whose effect is a function of their means and standard deviations."""
    rng, groups = np.random.default_rng(random_state), np.arange(1600) // 8
    levels, scales = rng.normal(size=(200, 20)), rng.uniform(0.5, 1.5, (200, 20))
    X = levels[groups] + scales[groups] * rng.normal(size=(1600, 20))
    clusters = X.reshape(200, 8, 20)
    latent = effect(clusters.mean(axis=1).T, clusters.std(axis=1).T)
    return linear(rng, X, [1, 1, 0.5, 0.5, 0.25, 0.25], latent[groups], groups)


EFFECTS = {
    "curved": lambda mean, sd: mean[0] ** 2 + 2 * np.abs(mean[6]) + 2 * sd[7] ** 2,
    "linear": lambda mean, sd: mean[0] + mean[6] + mean[7],
}
PROXIES = {"z": [f"z{j}" for j in range(3)], "w": [f"w{j}" for j in range(3)]}
MAPS = {
    "cluster_means": (partial(simulate.clustered, m=100, p=100), {}),
    "cluster_means, slopes": (random_slopes, {"slopes": "x0"}),
    "cluster_moments": (unequal_spreads, {}),
    "pca": (common_factor, {}),
    "factor_scores": (common_factor, {}),
    "sparse_pca": (partial(common_factor, loaded=15), {}),
    "subgroup_distances": (simulate.subgroups, {}),
    "subgroup_indicators": (simulate.subgroups, {}),
    "splines": (partial(curved, curve=lambda a, b: a**2 + b**2), {"columns": ["x3", "x4"]}),
    "interactions": (partial(curved, curve=lambda a, b: 2 * a * b), {"columns": range(5)}),
    "missingness": (simulate.missing_outcomes, {}),
    "censoring_survival": (partial(simulate.informative_censoring, n=500, p=50), {}),
}
CONFOUNDED = partial(simulate.causal, "treatment", p=20, proxies=3)
PROXY_MAPS = {
    "proxies": {"columns": PROXIES["z"] + PROXIES["w"]},
    "proximal_control": {"treatment": "a", **PROXIES},
}
# Both fits are made alike, so that they differ by the map alone.
POOLED = {"relax": True, "rule": "paired", "random": False}
FOREST = dar.feature_map(
    "learner", learner=RandomForestRegressor(30, min_samples_leaf=3, max_features=0.5)
)
MATRICES = ("identity", "cov", "shrunk_cov", "weak_directions", "pooled_cov", "subgroup_cov")


def with_map(name):
    """The generator, and the options of the fits without and with the map."""
    if name in PROXY_MAPS:
        ignored = dict.fromkeys(PROXIES["z"] + PROXIES["w"], np.inf)
        h = dar.feature_map(name, **PROXY_MAPS[name])
        return CONFOUNDED, {
            "without": POOLED | {"penalty_factor": ignored},
            "with": POOLED | {"h": h},
        }
    generator, options = MAPS[name]
    h = dar.feature_map(name.split(",")[0], **options)
    return generator, {"without": POOLED, "with": POOLED | {"h": h}}


def maps(options):
    rows = []
    for name in [*MAPS, *PROXY_MAPS]:
        table = studies.resumed(f"maps/{name}", *with_map(name), options).groupby("method")
        pair = (table.get_group(each)["l1_error"] for each in ("without", "with"))
        rows.append({"h": name, "ℓ1 error": " → ".join(map(studies.with_error, pair))})
    studies.show("Without → with the map", rows)


def matrices(options):
    settings = {"near copies": near_copies, "many weak effects": many_weak_effects}
    methods = {name or "no K": {"k": name, "rule": "min"} for name in (None, *MATRICES)}
    table = studies.resumed("matrices", settings, methods, options)
    errors = table.groupby(["method", "setting"], sort=False)["l1_error"].agg(studies.with_error)
    rows = [{"k": name, **errors[name]} for name in methods]
    studies.show('The ℓ1 error, with rule="min"', rows)


def covers(data):
    """The interval for x0, beside a learner that has only noise to learn from."""
    fit = dar.fit(data.X, data.y, h=FOREST, groups=data.groups, progress=False)
    row = dar.infer(fit, "x0").iloc[0]
    return {"covered": row["lower"] <= data.coef["x0"] <= row["upper"]}


def learner(options):
    settings = {name: partial(cluster_summaries, effect=each) for name, each in EFFECTS.items()}
    methods = {"cluster_means": POOLED | {"h": "cluster_means"}, "learner": POOLED | {"h": FOREST}}
    table = studies.resumed("learner", settings, methods, options)
    rows = studies.summary(table, ["setting", "method"], false_positives=1, l1_error=3)
    studies.show("A pooled relaxed fit", rows)


def noise(options):
    unrelated = partial(simulate.clustered, "independent", m=60, p=20, p0=0)
    table = studies.resumed("learner_on_noise", unrelated, {"learner": covers}, options)
    studies.show("The coverage of a 95% interval", studies.summary(table, ["method"], covered=2))


if __name__ == "__main__":
    studies.main(
        __doc__, {"h": maps, "k": matrices, "learner": learner, "noise": noise}, replications=20
    )
