# %% [markdown]
# # Mice, cages and kinship
#
# Which genetic markers bear on a mouse's HDL cholesterol? These mice lived in about 500 cages, and
# many are siblings. Cage mates share their food, and relatives share markers all along the genome,
# so a marker can predict HDL merely because it marks a family.
#
# The data are those of Valdar et al. (2006), from `data(mice)` in the R package BGLR. The folder
# `DAR_DATA` needs three files: `mice_full.csv.gz` with `cage`, `GENDER` and the 10,346 markers,
# `mice_traits.csv` with each mouse's `HDL`, and `mice_map.csv` with each marker's name `snp`,
# `chromosome` and position `cM`. To be quick, we use every tenth marker.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import dar

folder = Path(os.environ.get("DAR_DATA", "."))
markers = pd.read_csv(folder / "mice_map.csv", index_col="snp")[::10]
mice = pd.read_csv(folder / "mice_full.csv.gz", usecols=["cage", "GENDER", *markers.index])
hdl = pd.read_csv(folder / "mice_traits.csv")["HDL"]

# %% [markdown]
# One call weighs the cages, their mean genotypes and kinship, and finds the signals that stand out
# from them. Sex is always in the model.

# %%
options = {"groups": "cage", "unpenalized": "GENDER", "missing": "drop"}
found = dar.select(mice, hdl, **options)
print(found)
print(markers.loc[found.selected])

# %% [markdown]
# The signal is near Apoa2, the main gene for HDL, at 92.6 cM of chromosome 1. Neighbouring markers
# are inherited together, so each signal has a credible set: the markers that may stand for it.
#
# Without kinship, further markers are needed to describe the families. `parts` shows that the data
# want it: an evidence above 5 is strong.

# %%
print(markers.loc[dar.select(mice, hdl, h=None, **options).selected])
print(found.parts.round(2))

# %% [markdown]
# `scan` tests each marker on its own, as an association study does. The plot has each marker's
# probability of an effect given all the others, with the chromosomes end to end.

# %%
print(found.scan.nsmallest(5, "p_value"))
lengths = markers.groupby("chromosome", sort=False)["cM"].max()
dar.plot.inclusion(found, markers["cM"] + markers["chromosome"].map(lengths.cumsum() - lengths))
plt.show()
