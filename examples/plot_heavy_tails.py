"""
How much do bad responses cost?
===============================

We multiply a growing fraction of the training responses in the diabetes data by 10, as if a decimal
point had slipped. We then compare the errors of ``LassoCV`` and ``RankLasso`` on test data that
have not been corrupted.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import ShuffleSplit

from sklearn_rank import RankLasso

X, y = load_diabetes(return_X_y=True)
shares = np.array([0, 2, 5, 10, 15, 20])
models = [LassoCV(), RankLasso()]


def held_out_error(model, share):
    errors = []
    for train, test in ShuffleSplit(5, test_size=0.3, random_state=0).split(X):
        spoilt = y[train]
        spoilt[: len(train) * share // 100] *= 10
        errors.append(np.abs(y[test] - model.fit(X[train], spoilt).predict(X[test])).mean())
    return np.mean(errors)


# %%
# The squared loss gives the corrupted rows a large influence, so the error of ``LassoCV`` grows
# quickly. In the rank loss, the influence of a row depends only on the rank of its residual, so the
# error of ``RankLasso`` grows slowly.
_, ax = plt.subplots(layout="constrained")
for model in models:
    ax.plot(shares, [held_out_error(model, share) for share in shares], "o-", label=str(model))
ax.set(xlabel="% of training responses multiplied by 10", xticks=shares)
ax.set(ylabel="held-out absolute error", ylim=0)
ax.legend()
plt.show()
