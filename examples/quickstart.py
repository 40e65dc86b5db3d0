"""Fit RankLasso to the diabetes data, before and after corrupting a tenth of the responses."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import train_test_split

from sklearn_rank import RankLasso

data = load_diabetes()
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)

# A slipped decimal point in every tenth training response. The held-out ones stay clean.
corrupted = y.copy()
corrupted[::10] *= 10

for title, responses in [("Clean responses", y), ("10% corrupted responses", corrupted)]:
    print(title)
    for model in [RankLasso(), LassoCV()]:
        model.fit(X, responses)
        error = mean_absolute_error(y_test, model.predict(X_test))
        selected = ", ".join(np.array(data.feature_names)[model.coef_ != 0]) or "nothing"
        print(f"  {type(model).__name__:9}  held-out error {error:5.1f}  selects {selected}")
