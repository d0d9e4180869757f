# %% [markdown]
# # Mice, cages and kinship
#
# Which genetic markers bear on a mouse's weight? These 1,814 mice lived in 523 cages, and many are
# siblings. Cage mates share their food, and relatives share markers all along the genome, so a
# marker can predict weight merely because it marks a family.
#
# The data are those of Valdar et al. (2006), from `data(mice)` in the R package BGLR. Write
# `mice_full.csv.gz` to the folder `DAR_DATA`, with the columns `cage`, `GENDER` and
# `Obesity.EndNormalBW` of `mice.pheno`, and the markers of `mice.X` as the last 10,346 columns. To
# be quick, we use every tenth marker.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import dar

file = Path(os.environ.get("DAR_DATA", ".")) / "mice_full.csv.gz"
markers = list(pd.read_csv(file, nrows=0).columns[-10_346::10])
mice = pd.read_csv(file, usecols=["cage", "GENDER", "Obesity.EndNormalBW", *markers])
weight = mice.pop("Obesity.EndNormalBW")

# %% [markdown]
# We fit a plain lasso, then add a random effect for each cage, and then the kinship mixed model.
# That gives every marker a small random coefficient, so that a marker is selected only if it stands
# out from this polygenic background. Sex is not penalized, and the folds keep cages whole.

# %%
options = {"groups": "cage", "unpenalized": "GENDER", "cv": 5, "rule": "min"}
fits = {
    "plain lasso": dar.fit(mice, weight, **options),
    "cages": dar.fit(mice, weight, random=True, **options),
    "cages and kinship": dar.fit(mice, weight, random=True, h="kinship", **options),
}
for name, fit in fits.items():
    print(f"{name}: {len(fit.selected) - 1} of {len(markers):,} markers")
mixed = fits["cages and kinship"]
print(mixed.variances.round(2))

# %% [markdown]
# The lasso needs dozens of markers to describe the families, and cage effects alone do not cure
# that. With kinship, about a dozen remain. The variances, in squared grams, say that the cage
# matters more than the polygenic background.
#
# A selected marker is a candidate, and not yet a finding. `dar.discover` tests every covariate, and
# controls the share of false ones among its discoveries. Few markers pass, beside sex.

# %%
found = dar.discover(mixed, fdr=0.1)
print(found[["estimate", "p_value", "q_value", "discovered"]].sort_values("p_value").head(6))

# %% [markdown]
# The tuning curve tells the same story. The model with no marker is within one standard error of
# the best one, so the default rule, `"1se"`, would select none.

# %%
print("Selected by the 1se rule:", mixed.at("1se").selected)
dar.plot.cv(mixed)
plt.show()
