"""The user's scikit-learn estimators, as the learners of double machine learning."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol, cast

import numpy as np
from scipy import sparse

from dar.arrays import Floats, Matrix
from dar.errors import InputError


class Learner(Protocol):
    """A scikit-learn regressor or classifier."""

    def fit(self, X: Matrix, y: Floats) -> object: ...
    def predict(self, X: Matrix) -> Floats: ...
    def get_params(self) -> dict[str, Any]: ...


def read_learners(learner: Learner | Sequence[Learner | None] | None) -> list[Learner | None]:
    """One for y, and one for the treatment."""
    pair = list(learner) if isinstance(learner, list | tuple) else [learner, learner]
    given = [each for each in pair if each is not None]
    if len(pair) != 2 or any(isinstance(e, type) or not hasattr(e, "get_params") for e in given):
        raise InputError(
            "learner must be a scikit-learn estimator, such as RandomForestRegressor(), or a pair "
            f"of them for y and for the treatment, not {learner!r}."
        )
    return cast("list[Learner | None]", pair)


def named_columns(learner: Learner) -> set[Hashable]:
    """Those that its column transformers ask for by name."""
    steps = [
        s for key, own in learner.get_params().items() if key.endswith("transformers") for s in own
    ]
    return {name for *_, own in steps if not callable(own) for name in np.ravel(own).tolist()}


def learned(
    learner: Learner, X: Matrix, target: Floats, weights: Floats | None, new: Matrix, seed: int
) -> Floats:
    """The means that a clone predicts for the `new` rows. Its own errors pass as they are."""
    from sklearn import config_context
    from sklearn.base import clone, is_classifier
    from sklearn.utils import get_tags

    estimator = clone(learner)
    if is_classifier(estimator) and not np.isin(target, (0, 1)).all():
        raise InputError(
            f"learner {learner!r} is a classifier, and its target is not binary. Give a "
            "regressor, or a pair: one learner for y, and one for the treatment."
        )
    unseeded = [k for k, v in learner.get_params().items() if v is None and "random_state" in k]
    estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    if sparse.issparse(X):
        takes_sparse = get_tags(estimator).input_tags.sparse
        X, new = (_with_short_indices(m) if takes_sparse else m.toarray() for m in (X, new))
    with config_context(enable_metadata_routing=False):
        estimator.fit(X, target, **({} if weights is None else {_weights_key(estimator): weights}))
    if not is_classifier(estimator):
        return np.ravel(estimator.predict(new))
    if not hasattr(estimator, "predict_proba"):
        raise InputError(
            f"learner {learner!r} has no predict_proba, and dml needs probabilities. Wrap it in "
            "CalibratedClassifierCV, or give a regressor."
        )
    return estimator.predict_proba(new)[:, 1]


def _with_short_indices(X: Matrix) -> Matrix:
    """Trees and liblinear take only 32-bit ones."""
    X = sparse.csr_array(X)
    return sparse.csr_array(
        (X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape
    )


def _weights_key(estimator: Any) -> str:
    """The argument of `fit` that reaches the last step, through pipelines and searches."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return f"{name}__{_weights_key(last)}"
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    for wrapped in ("estimator", "regressor", "final_estimator"):
        if (inner := getattr(estimator, wrapped, None)) is not None:
            return _weights_key(inner)
    if hasattr(estimator, "estimators"):
        return "sample_weight"
    raise InputError(
        f"learner's {type(estimator).__name__} takes no sample_weight, and weights are given. "
        "Use a learner that does."
    )
