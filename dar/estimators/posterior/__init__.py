"""The posterior of sparse effects, beside parts of the latent effect that REML weighs."""
