"""Dense and sparse storage of one matrix give the same grids, fits and summaries."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import FAMILIES, make_case
from scipy import sparse

import dar

OPTIONS = st.fixed_dictionaries(
    {
        "h": st.sampled_from([None, "cluster_means", "pca"]),
        "k": st.sampled_from(
            [None, "cov", "identity", "shrunk_cov", "pooled_cov", "weak_directions"]
        ),
        "tune": st.sampled_from(["cv", "bic"]),
        "relax": st.booleans(),
        "standardize": st.booleans(),
    }
)


@pytest.mark.filterwarnings("ignore::dar.ConvergenceWarning")
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=6)
@given(OPTIONS, st.sampled_from([0.0, 50.0, 1e7]), st.sampled_from(["", "wo"]), st.integers(0, 99))
def test_storage_changes_nothing(family, options, mean, extras, seed):
    case = make_case(family, extras, n=120, p=7, seed=seed)
    X = np.where(case.X > 1, case.X, 0)
    X[:, 0] = case.X[:, 0] + mean
    arguments = case.arguments(groups=np.arange(120) // 4, cv=3, **options)
    dense, thin = (dar.fit(each, case.y, **arguments) for each in (X, sparse.csr_array(X)))
    columns = ["lambda1", "lambda2", "lambda3", "score"]
    pd.testing.assert_frame_equal(thin.cv[columns], dense.cv[columns], rtol=1e-4)
    np.testing.assert_allclose(thin.coef, dense.coef, atol=1e-5)
    np.testing.assert_allclose(_printed_table(thin), _printed_table(dense), rtol=1e-3, atol=1e-5)


def _printed_table(fit):
    return np.array(re.findall(r"^x\d+ +(\S+) +(\S+)$", str(fit.summary()), re.MULTILINE), float)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_the_summary_is_per_standard_deviation(store, intercept):
    case = make_case("gaussian")
    fit = dar.fit(store(case.X), case.y, lambda1=0, intercept=intercept)
    np.testing.assert_allclose(_printed_table(fit)[:, 1], fit.coef * case.X.std(axis=0), rtol=1e-4)
