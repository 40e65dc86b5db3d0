"""
What does the sieve save?
=========================

The solver works on a few columns, its working set. Then it checks all columns, and adds those that
should be in the model. That is the sieve. Its last check proves the fit optimal for the whole
problem, to within the printed gap.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_rank import RankLasso
from sklearn_rank.datasets import make_toeplitz

X, y, _ = make_toeplitz(200, 30000, coef="E2", noise="t", random_state=0)
RankLasso(verbose=2).fit(X, y)

# %%
# The working set follows the size of the solution, not the size of ``X``.
widths = np.array([100, 300, 1000, 3000, 10000, 30000])
fits = [RankLasso().fit(X[:, :width], y) for width in widths]

_, ax = plt.subplots(layout="constrained")
ax.loglog(widths, widths, color="0.4", linestyle="--", label="all features")
ax.loglog(widths, [fit.solver_stats_["max_working_set"] for fit in fits], "o-", label="working set")
ax.loglog(widths, [np.count_nonzero(fit.coef_) for fit in fits], "o-", label="selected")
ax.set(xlabel="features in X", ylabel="features")
ax.legend()
plt.show()
