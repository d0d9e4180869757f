# %% [markdown]
# # Other latent effects
#
# All data here are simulated, because only then can we count the false positives.

# %%
import matplotlib.pyplot as plt
import numpy as np

import dar

# %% [markdown]
# ## One outcome for each patient
#
# The paper's COVID-19 study has a few blood samples from each of 306 patients, thousands of genes,
# and one outcome per patient. These data have that shape. Five genes drive the
# outcome, and so does a hidden frailty that shifts 200 others.

# %%
rng = np.random.default_rng(0)
patients, genes = 306, 1000
patient = np.repeat(np.arange(patients), rng.integers(1, 4, patients))
frailty, levels = rng.normal(size=patients), rng.normal(size=(patients, genes))
levels[:, -200:] += 0.5 * frailty[:, None]
severe = levels[:, :5].sum(axis=1) + 1.5 * frailty + rng.logistic(size=patients) > 0
samples = levels[patient] + 0.5 * rng.normal(size=(len(patient), genes))

options = {"family": "binomial", "groups": patient, "relax": True}
maps = {"plain lasso": None, "cluster means": "cluster_means", "a factor": "factor_scores"}
fits = {name: dar.fit(samples, severe[patient], h=h, **options) for name, h in maps.items()}
for name, each in fits.items():
    true = np.count_nonzero(each.coef.iloc[:5])
    print(f"{name}: {true} of 5 genes, {len(each.selected) - true} false positives")

# %% [markdown]
# Cluster means remove the false positives, and all five true genes with them. An outcome that is
# constant within patients can only be explained by differences between patients, so a gene's own
# mean takes its place. A factor of all genes takes up the frailty and nothing else. Choose H from
# what varies in your design.

# %% [markdown]
# ## Hidden subgroups
#
# These rows come from three populations that nobody recorded. They differ in half of the covariates
# and in the outcome, so a lasso uses those covariates to tell them apart.

# %%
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
# ## Informative censoring
#
# Here a latent effect raises the hazard and also makes people drop out. Who drops out is visible,
# so the chance of being still uncensored, at three fixed times, can stand in for it. That map uses
# the outcome, and so each fold builds its own.

# %%
data = dar.simulate.informative_censoring(n=600, p=60)
for h in (None, "censoring_survival"):
    fit = dar.fit(data.X, data.y, family="cox", h=h)
    false = len(set(fit.selected) - set(data.support))
    print(f"h={h}: {len(fit.selected) - false} of 6 signals, {false} false positives")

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

levels = [0.1, 0.5, 0.9]
options = {"h": "cluster_means", "groups": data.groups, "relax": True, "cv": 5}
coef = [dar.fit(X, y, family=dar.families.Quantile(tau), **options).coef for tau in levels]

ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
ax.plot(levels, [each["x1"] for each in coef], "o-", label="x1, which widens y")
ax.plot(levels, [each["x15"] for each in coef], "s-", label="x15, which shifts y by 1.5")
ax.set(xlabel="quantile", ylabel="coefficient")
ax.legend()
plt.show()
