# %% [markdown]
# # Survival, with frailty and censoring
#
# Members of a simulated family share a frailty, which also shows in the family's covariates. Six
# covariates change the hazard. y is two columns: the time, and whether it ended in an event.

# %%
import matplotlib.pyplot as plt

import dar


def report(name, fit, data):
    false = len(set(fit.selected) - set(data.support))
    error = (fit.coef - data.coef).abs().sum()
    print(f"{name}: {len(fit.selected) - false} of 6 signals, {false} false, ℓ1 error {error:.2f}")


data = dar.simulate.frailty(m=300, p=200)
options = {"family": "cox", "groups": data.groups}
fit = dar.fit(data.X, data.y, h="cluster_means", **options)
report("plain lasso", dar.fit(data.X, data.y, **options), data)
report("cluster means", fit, data)

# %% [markdown]
# `dar.infer` gives log hazard ratios with cluster-robust intervals. Survival curves include the
# fitted frailty, so the same covariates have another outlook in another family.

# %%
print(dar.infer(fit, data.support).assign(truth=data.coef).round(2))

families = [data.groups[fit.latent.argmin()], data.groups[fit.latent.argmax()]]
person = data.X.mean().to_frame().T.iloc[[0, 0]].set_axis(["hardiest family", "frailest family"])
dar.plot.survival(fit, person, groups=families)
plt.show()

# %% [markdown]
# ## Informative censoring
#
# Now the latent effect also makes people drop out. Who drops out is visible, so the chance of
# being still uncensored, at three fixed times, can stand in for it. That map uses the outcome, and
# so each fold builds its own.

# %%
data = dar.simulate.informative_censoring(n=600, p=60)
report("plain lasso", dar.fit(data.X, data.y, family="cox"), data)
report("censoring_survival", dar.fit(data.X, data.y, family="cox", h="censoring_survival"), data)
