"""
What does the sieve save?
=========================

The solver does not work on all the features at once. It fits the model on a small *working set*,
checks the other features, and adds those that should be in the model. This strategy is called the
sieve. The last check proves that the fit is optimal for the full problem.

With ``verbose=2``, the fit prints the size of the working set and the duality gap after each check.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_rank import RankLasso
from sklearn_rank.datasets import make_toeplitz

X, y, _ = make_toeplitz(200, 30000, coef="E2", noise="t", random_state=0)
RankLasso(verbose=2).fit(X, y)

# %%
# The working set stays close to the number of selected features, however many features ``X`` has.
widths = np.array([100, 300, 1000, 3000, 10000, 30000])
fits = [RankLasso().fit(X[:, :width], y) for width in widths]

_, ax = plt.subplots(layout="constrained")
ax.loglog(widths, widths, color="0.4", linestyle="--", label="all features")
ax.loglog(widths, [fit.solver_stats_["max_working_set"] for fit in fits], "o-", label="working set")
ax.loglog(widths, [np.count_nonzero(fit.coef_) for fit in fits], "o-", label="selected")
ax.set(xlabel="features in X", ylabel="features")
ax.legend()
plt.show()
