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
# Z may have swayed the decision to treat, and W bears on the outcome. Z is no instrument: it has
# to be related to how sick a patient was. `swang1` holds the text "RHC" or "No RHC", and becomes
# a dummy like any other category. First, double selection controls for the proxies.

# %%
roles = {"treatment": "swang1", "z": ["pafi1", "paco21"], "w": ["ph1", "hema1"]}
controlled = dar.treatment_effect(X, days, method="debiased", **roles)
print(controlled)

# %% [markdown]
# How strong would a remaining confounder have to be to remove that effect? Here it is compared
# with `dnr1`, a do-not-resuscitate order on the first day.

# %%
robustness = dar.sensitivity(controlled, benchmark="dnr1")
print(robustness)
dar.plot.sensitivity(robustness)
plt.show()

# %% [markdown]
# A blood test measures sickness with error, so controlling for it leaves some confounding. With
# proxies of both kinds the default is therefore the proximal method, which instruments W with Z.
# These proxies are weak for the job, and its interval shows it: it excludes zero, but reaches far
# below the estimate.

# %%
print(dar.treatment_effect(X, days, **roles))

# %% [markdown]
# Both take the effect to be the same for every patient. Double machine learning can estimate the
# average effect without that assumption, if the treated and the untreated overlap. It treats the
# proxies as ordinary controls. Pass `learner=` to use forests or boosting in place of the default.

# %%
average = dar.treatment_effect(X, days, treatment="swang1", method="dml", estimand="ate")
print(average)

# %% [markdown]
# Here they are beside every estimator of the paper. Its two plain lassos are ordinary calls of
# `dar.fit`.

# %%
methods = [
    "debiased",
    "proximal",
    "ols",
    "p2sls",
    "raw_proxy",
    "proximal_control",
    "proximal_g",
    "proximal_g_post",
]
effects = {method: dar.treatment_effect(X, days, method=method, **roles) for method in methods}
effects["dml, average effect"] = average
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
# proximal control move further from zero. The paper's penalized estimators have no valid interval,
# and no interval covers confounding that the four proxies miss.

# %%
ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
ax.plot(table["estimate"], table.index, "o")
ax.hlines(table.index, table["lower"], table["upper"])
ax.axvline(0, color="grey", linewidth=0.8)
ax.set(xlabel="effect on days alive, of the first 30")
ax.invert_yaxis()
plt.show()
