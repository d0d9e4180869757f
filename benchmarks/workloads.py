"""The problems that the speed benchmark solves, and an independent check of a solution."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import dar


class Workload(NamedTuple):
    family: str
    Z: np.ndarray  # Standardized.
    y: np.ndarray
    lambdas: np.ndarray
    folds: np.ndarray

    @property
    def arrays(self):
        """What a solver's process is given, by file name."""
        return {key: getattr(self, key) for key in ("Z", "y", "lambdas", "folds")}


# The generator's arguments, whether the screened means are added, and the smallest λ / λmax.
SIMULATED = {
    "gaussian": ({}, True, 0.01),
    "gaussian-dense": ({"setting": "independent"}, True, 0.01),
    "tall": ({"m": 25_000, "p": 200}, False, 0.01),
    "binomial": ({"family": "binomial"}, True, 0.01),
    "poisson": ({"family": "poisson"}, True, 0.01),
    "cox": ({"family": "cox"}, True, 0.05),
    "wide": ({"family": "binomial", "m": 315, "size": 2, "p": 3480, "p0": 2480}, True, 0.01),
}
NAMES = (*SIMULATED, "mice")


def load(name):
    """The workload, or None if it is the mice and DAR_DATA does not hold them."""
    if name == "mice":
        mice = read_mice()
        return mice and build("gaussian", *mice, 0.1)
    arguments, with_means, smallest = SIMULATED[name]
    data = dar.simulate.clustered(**arguments)
    X = data.X.to_numpy()
    if with_means:
        means, design = dar.feature_map("cluster_means"), dar.Design(X, groups=data.groups)
        X = np.hstack([X, means.transform(design, means.summarize(design))])
    return build(data.family, X, data.y, data.groups, smallest)


def word_counts(family, documents=10_000, words=20_000):
    """Sparse log counts of 100 words a document, from 30 topics, with Zipf's frequencies."""
    rng = np.random.default_rng(0)
    topics = rng.gamma(0.3, size=(30, words)) / np.arange(1, words + 1)
    drawn = [rng.choice(words, (documents // 30 + 1, 100), p=own / own.sum()) for own in topics]
    used = np.unique(rng.permutation(np.vstack(drawn))[:documents], return_inverse=True)[1].ravel()
    X = sparse.csc_array((np.ones(len(used)), (np.arange(len(used)) // 100, used))).log1p()
    predictor = X[:, rng.choice(3000, 300, replace=False)] @ rng.normal(0, 2, 300)
    y = predictor - predictor.mean() + rng.logistic(size=documents)
    y = (y > 0) * 1.0 if family == "binomial" else y
    spread = np.sqrt(X.power(2).mean(axis=0) - X.mean(axis=0) ** 2)
    Z = (X @ sparse.diags_array(1 / spread)).tocsc().sorted_indices()
    lambdas = np.abs((y - y.mean()) @ Z).max() / documents * np.geomspace(1, 0.02, 100)
    return Workload(family, Z, y, lambdas, np.arange(documents) % 10)


def plain(family, rows, columns):
    """Covariates with correlations of 0.5^distance, of which the first five matter."""
    rng = np.random.default_rng(0)
    places = np.arange(columns)
    root = np.linalg.cholesky(0.5 ** np.abs(places - places[:, None]))
    X = rng.normal(size=(rows, columns)) @ root.T
    eta = X[:, :5] @ [0.8, -0.6, 0.5, 0.4, -0.3]
    times, ends = rng.exponential(np.exp(-eta)), rng.exponential(3, rows)
    y = {
        "gaussian": eta + rng.normal(size=rows),
        "binomial": 1.0 * (eta + rng.logistic(size=rows) > 0),
        "poisson": rng.poisson(np.exp(eta / 2)),
        "cox": np.column_stack([np.minimum(times, ends), times <= ends]),
    }
    return X, y[family]


def one_hot(rows=5000, sizes=(4, 20, 100, 300)):
    """Counts, with every dummy of four factors whose levels have Zipf's frequencies."""
    rng, starts = np.random.default_rng(0), np.cumsum([0, *sizes])
    shares = [1 / np.arange(1, size + 1) for size in sizes]
    codes = np.array([rng.choice(len(own), rows, p=own / own.sum()) for own in shares])
    entries = np.tile(np.arange(rows), len(sizes)), (codes + starts[:-1, None]).ravel()
    X = sparse.csc_array((np.ones(codes.size), entries), (rows, starts[-1]))
    coef = rng.normal(0, 0.5, starts[-1]) * (rng.random(starts[-1]) < 0.5)
    return X, rng.poisson(np.exp(X @ coef))


def read_mice():
    file = Path(os.environ.get("DAR_DATA", "")) / "mice_full.csv.gz"
    if not file.exists():
        return None
    table = pd.read_csv(file)
    return table.iloc[:, 8:].to_numpy(float), table["Obesity.BMI"].to_numpy(), table["cage"]


def build(family, X, y, groups, smallest):
    Z = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))
    # The columns are centred, so the null model's gradient is the same at any constant predictor.
    top = np.abs(Z.T @ score(family, y, np.zeros(len(Z)))).max()
    codes = pd.factorize(groups)[0]
    folds = np.random.default_rng(0).permutation(codes.max() + 1)[codes] % 10
    return Workload(family, Z, y, np.geomspace(top, smallest * top, 100), folds)


def score(family, y, eta):
    """The gradient of the mean loss in the predictor. The Cox times have no ties."""
    if family != "cox":
        mean = {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp}[family]
        return (mean(eta) - y) / len(y)
    order = np.argsort(y[:, 0])
    risk, event = np.exp(eta[order]), y[order, 1]
    out = np.empty(len(y))
    out[order] = risk * np.cumsum(event / np.cumsum(risk[::-1])[::-1]) - event
    return out / len(y)


def worst_kkt(workload, path, quadratic=None):
    """The worst violation relative to λ. A row of `path` is an intercept, then coefficients."""
    family, Z, y, lambdas, _ = workload
    scores = np.array([score(family, y, eta) for eta in path[:, :1] + path[:, 1:] @ Z.T])
    gradient, coef, level = scores @ Z, path[:, 1:], lambdas[: len(path), None]
    if quadratic is not None:
        gradient += coef @ quadratic
    excess = np.where(coef == 0, np.abs(gradient) - level, np.abs(gradient + level * np.sign(coef)))
    return (np.column_stack([excess, np.abs(scores.sum(axis=1))]) / level).max()
