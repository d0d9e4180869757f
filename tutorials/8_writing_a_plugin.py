# %% [markdown]
# # Writing a plugin
#
# Suppose that one reading in ten is wild. A cluster's mean is then a poor summary of it, and its
# median should be better. A map is two functions: a summary of the covariates, and the features
# that follow from it. New rows go through the second, and may be of new clusters.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dar


def summarize(design):
    """Cluster medians of every covariate."""
    table = pd.DataFrame(design.X, columns=design.columns)
    return table.groupby(design.groups).median().add_prefix("median of ")


def transform(design, medians):
    return medians.combine_first(summarize(design))[medians.columns].loc[design.groups]


cluster_medians = dar.FeatureMap(summarize, transform, needs_groups=True)
dar.testing.check_feature_map(cluster_medians)

# %% [markdown]
# It can be passed as `h` already. A hook gives it a name, and in an installed package the same
# hook is found by itself.


# %%
class Robust:
    @dar.hookimpl
    def dar_feature_maps(self):
        return {"cluster_medians": cluster_medians}


dar.register(Robust())
print(dar.available().query("source == 'Robust'"))

# %% [markdown]
# Does it help? A study needs a generator that takes `random_state`, and the methods by name.


# %%
def wild_readings(random_state):
    data = dar.simulate.clustered(m=60, size=9, p=40, random_state=random_state)
    rng = np.random.default_rng(random_state)
    wild = 20 * rng.normal(size=data.X.shape) * (rng.uniform(size=data.X.shape) < 0.1)
    return replace(data, X=data.X + wild * (data.coef == 0).to_numpy())


methods = {"lasso": {}, "means": {"h": "cluster_means"}, "medians": {"h": "cluster_medians"}}
table = dar.simulate.study(wild_readings, methods, replications=10)
print(
    table.groupby("method")[["false_positives", "l1_error", "rmse"]].agg(["mean", "sem"]).round(2)
)

# %% [markdown]
# Both maps remove most false positives. The medians also have the smaller errors, though ten
# replications are few. Families and penalties are written in the same spirit: see the manual's page
# on plugins.

# %%
errors = table.pivot(index="replication", columns="method", values="l1_error")
errors.plot.box(ylabel="ℓ1 error")
plt.show()
