# %% [markdown]
# # From an idea for a map to a table for a paper
#
# Suppose that one reading in ten is wild. A cluster's mean is then a poor summary of it, and its
# median should be better. A map is two functions: a summary of the covariates, and the features
# that follow from it. A `ClusterTable` remembers the fitted clusters, and summarizes new ones from
# their own rows.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dar
from dar.toolkit import ClusterTable, dense


def medians(X, codes, weights):
    return pd.DataFrame(dense(X)).groupby(codes).median().to_numpy()


def summarize(design):
    """Cluster medians of every covariate."""
    codes, labels = pd.factorize(design.groups)
    return ClusterTable(pd.Index(labels), medians(design.X, codes, design.weights))


def transform(design, known):
    names = [f"median({name})" for name in design.columns]
    return dar.ByGroup(*known.extended(design, medians), names)


cluster_medians = dar.FeatureMap(summarize, transform, needs_groups=True, name="medians")

# %% [markdown]
# ## Does it work?
#
# The check tries new rows, new clusters, pickling and sparse X. It is silent if all is well.

# %%
dar.testing.check_feature_map(cluster_medians)

# %% [markdown]
# ## Do the data want it?
#
# Here are data of the kind that the map is for. `dar.select` makes each map a part of the latent
# effect, and weighs the parts by their marginal likelihood. A part's `evidence` is the fall in the
# log likelihood without it.


# %%
def wild_readings(random_state):
    data = dar.simulate.clustered(m=80, size=9, p=30, p0=20, random_state=random_state)
    rng = np.random.default_rng(random_state)
    wild = 20 * rng.normal(size=data.X.shape) * (rng.uniform(size=data.X.shape) < 0.1)
    return replace(data, X=data.X + wild * (data.coef == 0).to_numpy())


data = wild_readings(0)
found = dar.select(data.X, data.y, groups=data.groups, h=["cluster_means", cluster_medians])
print(found.parts.round(2))

# %% [markdown]
# ## Does it predict?
#
# The score that a fit prints was used to tune it. `dar.validate` repeats the whole procedure
# without some clusters, and scores it on those.

# %%
maps = {"means": "cluster_means", "medians": cluster_medians}
for name, h in maps.items():
    held_out = dar.validate(
        lambda X, y, groups, h=h: dar.fit(X, y, h=h, groups=groups),
        data.X,
        data.y,
        groups=data.groups,
    )
    print(name, held_out.scores.mean().round(2).to_dict())

# %% [markdown]
# ## Does it recover β?
#
# That needs a known truth. A study takes a generator with the argument `random_state`, and the
# methods by name: options of `dar.fit`, or a function of the data. Eight replications keep this
# page quick, and a paper needs hundreds.

# %%
methods = {
    "lasso": {},
    "means": {"h": "cluster_means", "random": False},
    "medians": {"h": cluster_medians, "random": False},
    "select": lambda data: dar.select(data.X, data.y, groups=data.groups, h=cluster_medians),
}
table = dar.simulate.study(wild_readings, methods, replications=8)
summary = dar.simulate.summary(table).droplevel("setting")
print(summary[["false_positives", "l1_error"]].round(3))

table.pivot(index="replication", columns="method", values="l1_error").plot.box(ylabel="ℓ1 error")
plt.show()

# %% [markdown]
# ## The table
#
# Each cell has a mean, and its Monte Carlo error in brackets. pandas can write it as LaTeX too.

# %%
cells = {
    title: summary[figure].apply("{0[mean]:.2f} ({0[mc_error]:.2f})".format, axis=1)
    for title, figure in {"False positives": "false_positives", "Error": "l1_error"}.items()
}
print(pd.DataFrame(cells))

# %% [markdown]
# A hook gives the map a name, so that fits with it can be saved. In an installed package the same
# hook is found by itself: see the manual's page on plugins.


# %%
class Robust:
    @dar.hookimpl
    def dar_feature_maps(self):
        return {"cluster_medians": cluster_medians}


dar.register(Robust())
print(dar.available().query("source == 'Robust'"))
dar.unregister("Robust")
