"""The exact conditional logistic likelihood, by the recursion of Gail and others (1981)."""

import numpy as np

from dar.arrays import Floats, Ints
from dar.kernels.jit import kernel


@kernel
def inclusion(
    probability: Floats, starts: Ints, cases: Ints, directions: Floats
) -> tuple[Floats, Floats]:
    """For independent Bernoulli rows, given the number of cases in each stratum.

    Returns each stratum's log probability of that number. The first row of the second result is
    each row's conditional probability of being a case. The others are its derivatives along the
    `directions` of the log odds. The probabilities should sum to about the number of cases, so
    that nothing underflows.
    """
    logs, out = np.empty(len(cases)), np.empty((1 + len(directions), len(probability)))
    for s in range(len(cases)):
        first, size, count = starts[s], starts[s + 1] - starts[s], cases[s]
        # Entry [i, k] is the probability of k cases among the first i rows, or its derivative.
        before, d_before = np.zeros((size + 1, count + 1)), np.zeros((size + 1, count + 1))
        after, d_after = np.empty(count + 1), np.empty(count + 1)
        before[0, 0] = 1.0
        for v in range(max(len(directions), 1)):
            for i in range(size):
                p = probability[first + i]
                dp = p * directions[v, first + i] if len(directions) else 0.0
                for k in range(count + 1):
                    less, d_less = (before[i, k - 1], d_before[i, k - 1]) if k else (0.0, 0.0)
                    before[i + 1, k] = (1 - p) * before[i, k] + p * less
                    d_before[i + 1, k] = (1 - p) * d_before[i, k] + p * d_less + dp * less
            total, d_total = before[size, count], d_before[size, count]
            logs[s] = np.log(total)
            for k in range(count + 1):
                after[k], d_after[k] = k == 0, 0.0
            for i in range(size - 1, -1, -1):
                p = probability[first + i]
                dp = p * directions[v, first + i] if len(directions) else 0.0
                rest = d_rest = 0.0
                for k in range(count):
                    rest += before[i, k] * after[count - 1 - k]
                    d_rest += (
                        d_before[i, k] * after[count - 1 - k]
                        + before[i, k] * d_after[count - 1 - k]
                    )
                out[0, first + i] = share = p * rest / total
                if len(directions):
                    out[1 + v, first + i] = (dp * rest + p * d_rest - share * d_total) / total
                for k in range(count, -1, -1):
                    less, d_less = (after[k - 1], d_after[k - 1]) if k else (0.0, 0.0)
                    d_after[k] = (1 - p) * d_after[k] + p * d_less + dp * less
                    after[k] = (1 - p) * after[k] + p * less
    return logs, out
