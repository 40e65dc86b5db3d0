"""Estimators of other packages, set up alike on every supported version of those packages."""

from sklearn.linear_model import LogisticRegression


def l1_logistic_regression(C, **params):
    """Return scikit-learn's logistic regression with an L1 penalty of strength 1 / C."""
    model = LogisticRegression(l1_ratio=1, solver="saga", **params)
    defaults = model.get_params()
    # Before scikit-learn 1.8, l1_ratio counts only with this penalty.
    if defaults.get("penalty") == "l2":
        model.set_params(penalty="elasticnet")
    # From scikit-learn 1.10 on, alpha replaces C.
    return model.set_params(**{"alpha": 1 / C} if "alpha" in defaults else {"C": C})
