"""Select features and predict on the diabetes data, before and after corrupting some responses."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import train_test_split

from sklearn_rank import RankLasso

data = load_diabetes()
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)

# A misplaced decimal point in every tenth training response. The held-out ones stay clean.
corrupted = y.copy()
corrupted[::10] *= 10

models = {
    "RankLasso(), to select": RankLasso(),
    'RankLasso("gcv"), to predict': RankLasso("gcv"),
    "LassoCV()": LassoCV(),
}
for title, responses in [("Clean responses", y), ("10% corrupted responses", corrupted)]:
    print(f"{title:30}  held-out R-squared  selected features")
    for name, model in models.items():
        score = model.fit(X, responses).score(X_test, y_test)
        selected = " ".join(np.array(data.feature_names)[model.coef_ != 0]) or "none"
        print(f"  {name:28}  {score:18.2f}  {selected}")
