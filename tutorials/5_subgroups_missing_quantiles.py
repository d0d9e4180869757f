# %% [markdown]
# # Subgroups, missing outcomes and quantiles
#
# ## Hidden subgroups
#
# These simulated rows come from three populations that nobody recorded. They differ in half of the
# covariates and in the outcome, so a lasso uses those covariates to tell them apart.

# %%
import matplotlib.pyplot as plt
import numpy as np

import dar

data = dar.simulate.subgroups()
fit = dar.fit(data.X, data.y, h="subgroup_indicators")
print(dar.distortion(fit))

# %% [markdown]
# ## Missing outcomes
#
# Half of these outcomes are missing, and not at random. Dropping those rows makes the covariates
# that drive the response look like causes of y. `h="missingness"` learns the chance of responding
# from all rows, and puts functions of it into H.

# %%
data = dar.simulate.missing_outcomes()
fits = {
    "complete rows": dar.fit(data.X, data.y, missing="drop"),
    "missingness": dar.fit(data.X, data.y, h="missingness"),
}
for name, each in fits.items():
    print(f"{name}: false positives {sorted(set(each.selected) - set(data.support))}")

# %% [markdown]
# ## Quantiles
#
# Here x1 widens the outcome and leaves its centre alone. A regression for the mean or the median
# cannot see that, and one for a tail can. Cluster means take out the latent effect as before.

# %%
data = dar.simulate.clustered(m=250, p=30)
rng = np.random.default_rng(1)
X = data.X.assign(x1=rng.uniform(0, 2, 1000))
y = data.y + 2 * X["x1"] * rng.normal(size=1000)

levels = [0.1, 0.3, 0.5, 0.7, 0.9]
options = {"h": "cluster_means", "groups": data.groups, "relax": True}
coef = [dar.fit(X, y, family=dar.families.Quantile(tau), **options).coef for tau in levels]

ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
ax.plot(levels, [each["x1"] for each in coef], "o-", label="x1, which widens y")
ax.plot(levels, [each["x15"] for each in coef], "s-", label="x15, which shifts y by 1.5")
ax.set(xlabel="quantile", ylabel="coefficient")
ax.legend()
plt.show()
