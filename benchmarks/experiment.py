"""The plugin dar-experiment, on 300 randomized rows beside 4,000 observational ones.

pip install plugins/dar-experiment
python benchmarks/experiment.py [--replications N] [--jobs N]
"""

from functools import partial

import dar_experiment
import numpy as np
import pandas as pd
import studies

import dar

EFFECTS = [0.5, 0.3, 0.15, 0.15, 0.1, 0.1]


def two_studies(random_state, confounded, confounders=1):
    """A confounder acts on y with 1.5, and on some covariates of the observational rows with 0.7.

    With several confounders, each acts on its own share of those covariates.
    """
    rng, randomized = np.random.default_rng(random_state), np.arange(4300) < 300
    X, hidden = rng.normal(size=(4300, 100)), rng.normal(size=(4300, confounders))
    X[300:, confounded] += 0.7 * hidden[300:, np.arange(len(confounded)) % confounders]
    table = pd.DataFrame(X).add_prefix("x")
    coef = pd.Series(np.pad(EFFECTS, (0, 94)), table.columns)
    latent = 1.5 * hidden.sum(axis=1) / np.sqrt(confounders)
    y = X @ coef + latent + rng.normal(size=4300)
    return dar.simulate.Data(table.assign(randomized=randomized), y, coef, latent)


SETTINGS = {
    "five confounded": partial(two_studies, confounded=[0, 6, 7, 8, 9]),
    "all confounded": partial(two_studies, confounded=list(range(100))),
    "all, by 20 confounders": partial(two_studies, confounded=list(range(100)), confounders=20),
}


def alone(estimator, data):
    return estimator(data.X.iloc[:300, :100], data.y[:300], progress=False)


def with_biases(data):
    h = dar.feature_map(dar_experiment.MAP, randomized="randomized")
    return dar.select(data.X, data.y, h=h, progress=False)


METHODS = {
    "pooled lasso": lambda data: dar.fit(data.X.iloc[:, :100], data.y, progress=False),
    "experiment alone, lasso": partial(alone, dar.fit),
    "experiment alone, select": partial(alone, dar.select),
    "both, select with the map": with_biases,
}


def errors(options):
    table = studies.resumed("experiment", SETTINGS, METHODS, options)
    cells = table.groupby(["method", "setting"], sort=False)["l1_error"].agg(studies.with_error)
    studies.show("The ℓ1 error", [{"method": name, **cells[name]} for name in METHODS])


if __name__ == "__main__":
    studies.main(__doc__, {"errors": errors}, replications=20)
