"""The names of the built-in families and penalties, offered by the same hooks as a plugin's."""

from dar import families, penalties
from dar.contract import hookimpl


@hookimpl
def dar_families() -> dict[str, type[families.BaseFamily]]:
    return {
        "binomial": families.Binomial,
        "cox": families.Cox,
        "gamma": families.Gamma,
        "gaussian": families.Gaussian,
        "huber": families.Huber,
        "negative_binomial": families.NegativeBinomial,
        "poisson": families.Poisson,
        "probit": families.Probit,
        "quantile": families.Quantile,
        "tweedie": families.Tweedie,
    }


@hookimpl
def dar_penalties() -> dict[str, type[penalties.Penalty]]:
    return {"lasso": penalties.Lasso, "mcp": penalties.MCP, "scad": penalties.SCAD}
