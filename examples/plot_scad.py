"""
Can the true features be recovered?
===================================

We simulate 1000 correlated features, of which only the first three affect the response. The L1
penalty selects these three, but it shrinks their coefficients. Other, correlated features then
enter the model to make up for the shrinkage. The SCAD penalty does not shrink a coefficient that is
clearly larger than the noise, so it avoids this. Both models use the default ``alpha``.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_rank import RankLasso
from sklearn_rank.datasets import make_equicorrelated

X, y, coef = make_equicorrelated(200, 1000, noise="t", random_state=0)

_, axes = plt.subplots(1, 2, figsize=(10, 3.5), sharex=True, sharey=True, layout="constrained")
for ax, penalty in zip(axes, ["l1", "scad"], strict=True):
    found = RankLasso(penalty=penalty).fit(X, y).coef_
    support = np.flatnonzero(found)
    ax.stem(support + 1, found[support], basefmt=" ")
    ax.axhline(coef[0], color="0.4", linestyle="--", label="true size of features 1 to 3")
    title = f"{penalty}: {len(support)} features, error {np.linalg.norm(found - coef):.2f}"
    ax.set(title=title, xlabel="feature", xscale="log")
axes[0].set_ylabel("coefficient")
axes[1].legend(loc="center right")
plt.show()
