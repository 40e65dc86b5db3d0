"""A data frame with factors, and a pipeline for it."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder


def houses(n=150):
    """The area matters most but has the smallest coefficient. Colour and age do not matter."""
    rng = np.random.default_rng(0)
    columns = {
        "district": rng.choice(["east", "north", "west"], n),
        "colour": rng.choice(["red", "white"], n),
        "area": rng.normal(1500, 400, n),
        "age": rng.normal(40, 10, n),
    }
    X = pd.DataFrame(columns, index=[f"house {i}" for i in range(n)])
    return X, 0.1 * X["area"] + 40 * (X["district"] == "west") + 5 * rng.standard_t(4, n)


def with_encoder(model):
    encoder = make_column_transformer(
        (OneHotEncoder(drop="first"), ["district", "colour"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    return make_pipeline(encoder, model)
