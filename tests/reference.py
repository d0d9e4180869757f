"""Small problems, and answers to them that share no code with dar."""

import os
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import dar
import dar.plan

THETA, TAU = 2.0, 0.7
FAMILIES = {
    "gaussian": "gaussian",
    "binomial": "binomial",
    "poisson": "poisson",
    "gamma": "gamma",
    "negative_binomial": dar.families.NegativeBinomial(THETA),
    "cox": "cox",
    "quantile": dar.families.Quantile(TAU),
}
SMOOTH = [name for name in FAMILIES if name != "quantile"]


def public_data(name):
    file = Path(os.environ.get("DAR_DATA", "")) / name
    if not file.exists():
        pytest.skip(f"DAR_DATA does not hold {name}")
    return file


@dataclass
class Case:
    family: str
    X: np.ndarray
    y: np.ndarray
    H: np.ndarray
    K: np.ndarray | None = None
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    factor: np.ndarray | None = None
    standardize: bool = True
    intercept: bool = True

    def arguments(self, **more):
        given = {
            "family": FAMILIES[self.family],
            "h": self.H if self.H.shape[1] else None,
            "k": self.K,
            "lambda2": None if self.K is None else 0.05,
            "weights": self.weights,
            "offset": self.offset,
            "penalty_factor": self.factor,
            "standardize": self.standardize,
            "intercept": self.intercept,
        }
        return given | more

    def fit(self, **more):
        return dar.fit(self.X, self.y, **self.arguments(**more))

    def path(self, **more):
        return dar.path(self.X, self.y, **self.arguments(**more))

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def Z(self):
        return np.hstack([self.X, self.H])

    @property
    def shares(self):
        weights = np.ones(len(self.X)) if self.weights is None else self.weights
        return weights / weights.sum()

    @property
    def units(self):
        if not self.standardize:
            return np.ones(self.Z.shape[1])
        return np.sqrt(self.shares @ (self.Z - self.shares @ self.Z) ** 2)

    def levels(self, lambda1, lambda3):
        factor = np.ones(self.X.shape[1]) if self.factor is None else self.factor
        return np.append(lambda1 * factor, np.full(self.H.shape[1], lambda3))

    def predictor(self, intercept, coef):
        return intercept + self.Z @ coef + (0 if self.offset is None else self.offset)


def make_case(family, extras="", n=80, p=12, seed=0):
    """`extras` holds any of the letters h, k, w (weights), o (offset) and d (duplicate columns)."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * rng.uniform(0.5, 2, p) + 1
    if "d" in extras:
        X[:, 3], X[:, 4] = X[:, 0], -2 * X[:, 1]
    H = rng.normal(size=(n, 4 if "h" in extras else 0))
    eta = (X[:, 0] - X[:, 1]) / 2 + H.sum(axis=1) / 4
    root = rng.normal(size=(p, p // 2 + 1))
    draw = {
        "gaussian": lambda: eta + rng.normal(size=n),
        "quantile": lambda: eta + rng.standard_t(3, n),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta / 2)),
        "gamma": lambda: rng.gamma(2, np.exp(eta / 2)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, np.exp(eta / 2))),
        "cox": lambda: np.column_stack(
            [np.ceil(8 * rng.exponential(np.exp(-eta / 2))), rng.uniform(size=n) < 0.7]
        ),
    }
    return Case(
        family,
        X,
        draw[family]().astype(float),
        H,
        K=root @ root.T / p if "k" in extras else None,
        weights=rng.uniform(0.2, 2, n) if "w" in extras else None,
        offset=rng.normal(size=n) / 3 if "o" in extras else None,
    )


def efron_terms(y, weights):
    """For each event: its mean weight, and each row's share in its risk set."""
    time, event = y.T
    for moment in np.unique(time[event == 1]):
        failing = (time == moment) & (event == 1)
        for rank in range(failing.sum()):
            yield weights[failing].mean(), (time >= moment) - failing * rank / failing.sum()


def score(case, eta):
    """The gradient of the mean loss in the predictor."""
    y, w = case.y, case.shares
    if case.family == "cox":
        risk = w * np.exp(eta - eta.max())
        shares = (mean * risk * at / (risk @ at) for mean, at in efron_terms(y, w))
        return sum(shares) - w * y[:, 1]
    by_row = {
        "gaussian": lambda: eta - y,
        "binomial": lambda: expit(eta) - y,
        "poisson": lambda: np.exp(eta) - y,
        "gamma": lambda: 1 - y / np.exp(eta),
        "negative_binomial": lambda: THETA * (np.exp(eta) - y) / (np.exp(eta) + THETA),
    }
    return w * by_row[case.family]()


SLOPES = {
    "lasso": lambda size, level: level,
    "mcp": lambda size, level: np.maximum(level - size / 3, 0),
    "scad": lambda size, level: np.where(
        size <= level, level, np.maximum(3.7 * level - size, 0) / 2.7
    ),
}


def violation(case, intercept, coef, lambdas, penalty="lasso"):
    """The worst violation of the optimality conditions, relative to λ1."""
    lambda1, lambda2, lambda3 = lambdas
    residual, p = score(case, case.predictor(intercept, coef)), case.X.shape[1]
    gradient = (case.Z - case.intercept * (case.shares @ case.Z)).T @ residual
    if case.K is not None:
        gradient[:p] += lambda2 * case.K @ coef[:p]
    gradient /= case.units
    slope = SLOPES[penalty](np.abs(coef) * case.units, case.levels(lambda1, lambda3))
    excess = np.abs(gradient) - slope
    excess[coef != 0] = np.abs(gradient[coef != 0] + (slope * np.sign(coef + 1e-300))[coef != 0])
    return max(excess.max(), case.intercept * abs(residual.sum())) / lambda1


def path_violation(case, path, penalty="lasso"):
    coef = np.hstack([path.coef, path.nuisance_coef])
    levels = zip(path.lambda1, path.lambda2, path.lambda3, strict=True)
    return max(
        violation(case, *each, penalty) for each in zip(path.intercept, coef, levels, strict=True)
    )


def all_coef(fit):
    return np.append(fit.coef, fit.nuisance_coef)


def convex_optimum(case, fit):
    """CVXPY's optimal value and coefficients, and its objective at the fit's."""
    import cvxpy as cp

    coef, intercept = cp.Variable(case.Z.shape[1]), cp.Variable()
    eta, y, w = case.predictor(intercept * case.intercept, coef), case.y, case.shares
    if case.family == "cox":
        loss = -(w * y[:, 1]) @ eta + sum(
            mean * cp.log_sum_exp(eta[at > 0] + np.log((w * at)[at > 0]))
            for mean, at in efron_terms(y, w)
        )
    else:
        by_row = {
            "gaussian": lambda: cp.square(y - eta) / 2,
            "binomial": lambda: cp.logistic(eta) - cp.multiply(y, eta),
            "poisson": lambda: cp.exp(eta) - cp.multiply(y, eta),
            "gamma": lambda: cp.multiply(y, cp.exp(-eta)) + eta,
            "negative_binomial": lambda: (
                cp.multiply(y + THETA, cp.logistic(eta - np.log(THETA))) - cp.multiply(y, eta)
            ),
            "quantile": lambda: cp.maximum(TAU * (y - eta), (TAU - 1) * (y - eta)),
        }
        loss = w @ by_row[case.family]()
    objective = loss + (case.levels(fit.lambda1, fit.lambda3) * case.units) @ cp.abs(coef)
    if case.K is not None:
        objective += fit.lambda2 / 2 * cp.quad_form(coef[: len(case.K)], cp.psd_wrap(case.K))
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL", max_step_fraction=0.9)
    solution = coef.value
    coef.value, intercept.value = all_coef(fit), fit.intercept
    return best, solution, objective.value


def cox_example(model, ties):
    """X, dar's unpenalized fit, and R's values from families/make_cox_reference.R."""
    folder = Path(__file__).parent / "families"
    data, values = pd.read_csv(folder / "cox_data.csv"), pd.read_csv(folder / "cox_reference.csv")
    roles = {"groups": "cluster"}
    if model == "everything":
        roles |= {"strata": "stratum", "weights": "weight", "offset": "shift"}
    X, y = data[["a", "b", "c", *roles.values()]], data[["start", "stop", "event"]]
    y = y.iloc[:, 1:] if model == "plain" else y
    fit = dar.fit(X, y, family=dar.families.Cox(ties=ties), lambda1=0, **roles)
    values = values[(values["model"] == model) & (values["ties"] == ties)]
    return X, fit, {what: part["value"].to_numpy() for what, part in values.groupby("what")}


@contextmanager
def forced_plan(**choices):
    """Overrides these fields of every plan."""
    choose = dar.plan.choose_plan
    with mock.patch("dar.plan.choose_plan", lambda shape: replace(choose(shape), **choices)):
        yield
