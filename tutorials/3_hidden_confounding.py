# %% [markdown]
# # Hidden confounding
#
# Does right-heart catheterization shorten survival? Sicker patients get it, and the records do not
# fully show how sick they were. Four blood tests serve as proxies of that.
#
# The data are those of the SUPPORT study (Connors et al., 1996), obtained from hbiostat.org/data,
# courtesy of the Vanderbilt University Department of Biostatistics. They are read from the folder
# `DAR_DATA` if it is set, and else downloaded.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import dar

folder = os.environ.get("DAR_DATA", "https://hbiostat.org/data/repo")
patients = pd.read_csv(f"{folder}/rhc.csv")
outcomes_and_dates = ["t3d30", "dth30", "death", *patients.filter(like="dte")]
mostly_missing = ["adld3p", "urin1"]
X = patients.drop(columns=[patients.columns[0], "ptid", *outcomes_and_dates, *mostly_missing])
X = X.fillna({"cat2": "none"})
days = patients["t3d30"]

# %% [markdown]
# Z may have swayed the decision to treat, and W bears on the outcome. `swang1` holds the text
# "RHC" or "No RHC", and becomes a dummy like any other category.

# %%
roles = {"treatment": "swang1", "z": ["pafi1", "paco21"], "w": ["ph1", "hema1"]}
print(dar.treatment_effect(X, days, **roles))

# %% [markdown]
# Here is every estimator of the paper. Its two plain lassos are ordinary calls of `dar.fit`.

# %%
methods = [
    "debiased",
    "ols",
    "p2sls",
    "raw_proxy",
    "proximal_control",
    "proximal_g",
    "proximal_g_post",
]
effects = {method: dar.treatment_effect(X, days, method=method, **roles) for method in methods}
for rule in ("min", "1se"):
    effect = dar.treatment_effect(X, days, method="raw_proxy", iterate=rule, **roles)
    effects[f"raw_proxy, iterated at {rule}"] = effect
rows = {name: [each.estimate, each.lower, each.upper] for name, each in effects.items()}
baseline = X.drop(columns=roles["z"] + roles["w"])
for name, columns in [("lasso without proxies", baseline), ("lasso with proxies", X)]:
    lasso = dar.fit(columns, days, unpenalized="swang1", rule="min")
    rows[name] = [lasso.coef["swang1[RHC]"], None, None]
table = pd.DataFrame(rows, ["estimate", "lower", "upper"], dtype=float).T
print(table.round(2))

# %% [markdown]
# All say that catheterization costs one to two of the first thirty days. Those that build the
# proximal control move further from zero. Only three methods have a valid interval, and none of
# those covers confounding that the four proxies miss.

# %%
ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
ax.plot(table["estimate"], table.index, "o")
ax.hlines(table.index, table["lower"], table["upper"])
ax.axvline(0, color="grey", linewidth=0.8)
ax.set(xlabel="effect on days alive, of the first 30")
ax.invert_yaxis()
plt.show()
