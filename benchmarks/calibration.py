"""The size and power of dar.infer's 5% test, over designs that are hard for a sandwich.

python benchmarks/calibration.py [--parts grid wide quantile] [--replications N] [--jobs N]

Each design has a signal and three nulls of the kind that the row names, all chosen in advance.
The size is that of the nulls with an interval, and the joint size that of Report.test on them.
"""

import warnings
from functools import cache, partial

import numpy as np
import panels
import studies
from workloads import read_mice

import dar
from dar.simulate.data import Data, as_frame

TERMS = ["x0", "x1", "x2", "x3"]


def clusters(rng, sizes, columns=8, between=False):
    """The terms vary between clusters alone, or half within them."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    X = rng.normal(size=(len(sizes), columns))[groups]
    own = rng.normal(size=X.shape)
    own[:, :4] *= not between
    return X + own, groups


def unequal(rng, count, **options):
    return clusters(rng, np.geomspace(4, 120, count).astype(int), **options)


def dummies(rng, rows, ones):
    X = rng.normal(size=(rows, 8))
    X[:, :4] = rng.permuted(np.arange(rows)[:, None] < np.broadcast_to(ones, 4), axis=0)
    return X, None


def treated(rng, count):
    X, groups = clusters(rng, np.full(30, 10))
    X[:, :4] = groups[:, None] // count == np.arange(4)
    return X, groups


def crossed(rng):
    """The row's place in its cluster is a second clustering, of both X and the noise."""
    X, groups = clusters(rng, np.full(30, 12))
    return X + np.tile(rng.normal(size=(12, 8)), (30, 1)), groups


def confounded(rng):
    """Three factors load on every column, and `outcome` lets the strongest act on y."""
    return rng.normal(size=(200, 300)) + rng.normal(size=(200, 3)) @ rng.normal(size=(3, 300)), None


def linked(rng):
    """Each term has a neighbour that differs from it in two rows."""
    X = np.tile(rng.binomial(2, 0.3, (400, 4)), 2).astype(float)
    X[rng.choice(400, 8, replace=False), np.tile(np.arange(4, 8), 2)] += 1
    return X, None


_panel, _mice = cache(panels.load), cache(read_mice)


def panel(rng, name, keep=1.0):
    X, _, groups = _panel(name)
    rows = rng.random(len(X)) < keep
    X = ((X - X.mean()) / X.std()).to_numpy()[rows]
    X = np.column_stack([X[:, rng.permutation(X.shape[1])], rng.normal(size=len(X))])
    return X, groups.to_numpy()[rows]


def mice(rng):
    """A run of 600 neighbouring SNPs in 400 mice, of which four far apart are the terms."""
    snps, _, cages = _mice()
    start, rows = rng.integers(snps.shape[1] - 600), np.argsort(cages.to_numpy())[:400]
    order = np.arange(600).reshape(4, -1).T.ravel()
    return snps[rows][:, start + order], cages.to_numpy()[rows]


def outcome(design, effect, family, random_state):
    """With a random intercept, and in least squares skewed and heteroskedastic noise."""
    rng = np.random.default_rng(random_state)
    X, groups = design(rng)
    coef, latent = np.zeros(X.shape[1]), np.zeros(len(X))
    coef[0], coef[-1] = effect, 0.3
    if groups is not None:
        groups = np.unique(groups, return_inverse=True)[1]
        latent = 0.5 * rng.normal(size=groups.max() + 1)[groups]
    if design is crossed:
        latent += 0.5 * np.tile(rng.normal(size=12), 30)
    if design is confounded:
        latent += np.sqrt(len(X)) * np.linalg.svd(X, full_matrices=False)[0][:, 0]
    eta = X @ coef + latent
    noise = (rng.gamma(4, 0.5, len(X)) - 2) * np.exp(0.2 * np.tanh(X[:, 1]))
    times, ends = rng.exponential(np.exp(-eta)), rng.exponential(3, len(X))
    y = {
        "binomial": eta + rng.logistic(size=len(X)) > 0,
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(X))),
        "gamma": np.exp(eta) * rng.gamma(2, 0.5, len(X)),
        "cox": np.column_stack([np.minimum(times, ends), times <= ends]),
    }.get(family, eta + noise)
    frame = as_frame(X)
    return Data(frame, y, frame.iloc[0] * 0 + coef, latent, family, groups)


def figures(data, weighted=False, two_way=False, **options):
    if weighted:
        options["weights"] = np.random.default_rng(len(data.X)).lognormal(0, 1.2, len(data.X))
    cluster = [data.groups, np.arange(len(data.X)) % 12] if two_way else None
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", dar.DarWarning)
        fit = dar.fit(data.X, data.y, family=data.family, groups=data.groups, **options)
        try:
            report = dar.report(fit, TERMS, cluster=cluster)
        except dar.InputError:
            return {"size": np.nan, "joint_size": np.nan, "power": 0.0, "warned": 100.0}
    signal, nulls = report.table["p_value"].iloc[0], report.table["p_value"].iloc[1:].dropna()
    joint = 100 * (report.test(list(nulls.index))["p_value"] < 0.05) if len(nulls) else np.nan
    return {
        "size": 100 * (nulls < 0.05).mean(),
        "joint_size": joint,
        "power": 100 * (signal < 0.05),
        "warned": 100 * bool(said),
    }


def cell(design, effect, family="gaussian", **options):
    """With few columns all are controls, whatever λ is, so only a cell that gives `cv` tunes it."""
    if "cv" not in options:
        options.setdefault("lambda1", 0.02)
    return partial(outcome, design, effect, family), partial(figures, **options)


TWENTY, WIDE = partial(unequal, count=20), partial(clusters, sizes=np.full(50, 4), columns=400)
CELLS = {
    "5 clusters": cell(partial(clusters, sizes=np.full(5, 40)), 0.4),
    "10 unequal clusters": cell(partial(unequal, count=10), 0.3),
    "The same, terms between clusters": cell(partial(unequal, count=10, between=True), 1.0),
    "One dominant cluster of 30": cell(partial(clusters, sizes=[300] + [10] * 29), 0.2),
    "Mostly singletons": cell(partial(clusters, sizes=[1] * 100 + [4] * 8), 0.4, absorb=True),
    "One treated cluster": cell(partial(treated, count=1), 2.0),
    "Three treated clusters": cell(partial(treated, count=3), 1.5),
    "Dummies of 3 rows": cell(partial(dummies, rows=300, ones=3), 2.5),
    "Dummies of 2, 3 and 100 rows": cell(partial(dummies, rows=300, ones=[100, 2, 3, 100]), 0.4),
    "Cox, dummies of 5 rows": cell(partial(dummies, rows=300, ones=5), 2.0, "cox"),
    "Logistic, dummies of 15 rows": cell(partial(dummies, rows=300, ones=15), 1.5, "binomial"),
    "Two-way, 30 by 12 clusters": cell(crossed, 0.2, two_way=True),
    "Linked columns": cell(linked, 3.0),
    "Skewed weights": cell(partial(dummies, rows=200, ones=50), 0.8, weighted=True),
    "Skewed weights, 20 clusters": cell(TWENTY, 0.25, weighted=True),
    "Fatalities, unbalanced, absorbed": cell(
        partial(panel, name="Fatalities", keep=0.6), 1.0, absorb=True
    ),
    "Guns, cluster means": cell(
        partial(panel, name="Guns", keep=0.3), 0.7, h="cluster_means", cv=5
    ),
    "Produc, random intercept": cell(
        partial(panel, name="Produc", keep=0.4), 1.0, random=True, cv=5
    ),
    **{
        f"20 unequal clusters, {family}": cell(TWENTY, 0.2, family)
        for family in ("binomial", "poisson", "negative_binomial", "gamma", "cox")
    },
}
WIDE_CELLS = {
    "Mice, 600 SNPs": cell(mice, 1.0, cv=5),
    "p = 2n, cluster means": cell(WIDE, 0.3, h="cluster_means", cv=5),
    "p = 2n, logistic": cell(WIDE, 0.5, "binomial", cv=5),
    "p = 1.5n, spectral": cell(confounded, 0.3, h="spectral", cv=5),
}


def show(cells, options):
    rows = []
    for name, (setting, method) in cells.items():
        table = studies.resumed(f"calibration/{name}", {name: setting}, {"infer": method}, options)
        rows += studies.summary(table, ["setting"], size=1, joint_size=1, power=0, warned=0)
    studies.show("Rejections by a 5% test, and warnings, in percent", rows)


def grid(options):
    show(CELLS, options)


def wide(options):
    show(WIDE_CELLS, options)


def quantile(options):
    """Apart from the grid, since its bootstrap takes longer than all the rest."""
    show({"20 unequal clusters, quantile": cell(TWENTY, 0.2, "quantile", lambda1=0)}, options)


if __name__ == "__main__":
    studies.main(__doc__, {"grid": grid, "wide": wide, "quantile": quantile}, replications=200)
