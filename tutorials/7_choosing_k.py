# %% [markdown]
# # Choosing K
#
# H removes bias, and K removes variance. Take five blocks of ten nearly equal covariates, such as
# neighbouring wavelengths or linked genes. The data say what a block's coefficients add up to, and
# almost nothing about how they share it. A lasso picks a few members at random.

# %%
import matplotlib.pyplot as plt
import numpy as np

import dar

rng = np.random.default_rng(0)
X = np.repeat(rng.normal(size=(100, 5)), 10, axis=1) + 0.2 * rng.normal(size=(100, 50))
beta = np.repeat([0.2, -0.2, 0, 0, 0], 10)
y = X @ beta + rng.normal(size=100)

fits = {k: dar.fit(X, y, k=k) for k in (None, "cov", "identity", "weak_directions")}
for k, fit in fits.items():
    print(f"k={k}: λ2 = {fit.lambda2:g}, ℓ1 error {np.abs(fit.coef - beta).sum():.2f}")

# %% [markdown]
# `"cov"` penalizes the variance of Xβ, so it is weakest exactly where the data are, and does not
# help here. `"identity"` is the elastic net. `"weak_directions"` penalizes only the contrasts
# within blocks, and leaves their totals alone.

# %%
left, right = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")[1]
left.step(range(50), beta, where="mid", color="grey", label="truth")
left.plot(fits[None].coef.to_numpy(), "x", color="#D55E00", label="lasso")
left.plot(fits["weak_directions"].coef.to_numpy(), "o", color="#0072B2", label="weak_directions")
left.set(xlabel="covariate", ylabel="coefficient")
left.legend()
dar.plot.cv(fits["weak_directions"], ax=right)
plt.show()

# %% [markdown]
# The best λ2 is the largest on the grid, so a stronger K may do better still. Pass a sequence as
# `lambda2` to search further.
