import numpy as np

import dar


def test_the_contract_is_kept():
    dar.testing.check_feature_map("squares")
    dar.testing.check_k_matrix("differences", order=2)


def test_squares_remove_a_curved_effect():
    X = np.random.default_rng(0).normal(size=(200, 3))
    fit = dar.fit(X, X[:, 0] + (X[:, 1] - X[:, 1].mean()) ** 2, h="squares", lambda1=0)
    np.testing.assert_allclose(fit.coef, [1, 0, 0], atol=1e-8)
