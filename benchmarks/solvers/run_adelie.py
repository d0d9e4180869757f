"""adelie's side of speed.py. Its own CV takes no fold ids, so folds are given as weights."""

import adelie
import numpy as np
from exchange import block_size, serve


def model(family, y, weights):
    if family == "cox":
        start, stop, status = np.zeros(len(y)), y[:, 0].copy(), y[:, 1].copy()
        return adelie.glm.cox(start=start, stop=stop, status=status, weights=weights)
    return getattr(adelie.glm, family)(y=np.ascontiguousarray(y), weights=weights)


def solve(family, Z, y, lambdas, folds):
    matrix = adelie.matrix.dense(Z, n_threads=1)

    def path(rows):
        return adelie.grpnet(
            matrix,
            model(family, y, rows / rows.sum()),
            groups=np.arange(0, Z.shape[1], block_size()),
            lmda_path=lambdas,
            intercept=family != "cox",
            early_exit=False,
            progress_bar=False,
        )

    for fold in range(folds.max() + 1):
        state, held_out = path(folds != fold), folds == fold
        test = model(family, y[held_out], np.full(held_out.sum(), 1 / held_out.sum()))
        for eta in state.betas @ Z[held_out].T + state.intercepts[:, None]:
            test.loss(eta)
    state = path(folds >= 0)
    return state.intercepts, state.betas.toarray()


serve(solve)
