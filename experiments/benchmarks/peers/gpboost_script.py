"""GPBoost's fit and prediction, as its user would write them.

GIVEN.csv WITHHELD.csv OUT.csv COLUMN exact|vecchia
"""

import sys
import time

import gpboost
import numpy as np
import pandas as pd

MODELS = {
    "exact": {"cov_function": "matern", "cov_fct_shape": 1.5},
    "vecchia": {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 20},
}


def predicted(
    given: pd.DataFrame, wanted: pd.DataFrame, value: str, covariates: list[str], **model: object
) -> np.ndarray:
    """With a constant mean, and any covariates beside it."""
    known, new = (np.column_stack([np.ones(len(t)), t[covariates]]) for t in (given, wanted))
    process = gpboost.GPModel(gp_coords=given[["x", "y"]].to_numpy(float), **model)
    process.fit(y=given[value].to_numpy(float), X=known)
    places = wanted[["x", "y"]].to_numpy(float)
    return process.predict(gp_coords_pred=places, X_pred=new, predict_var=True)["mu"]


if __name__ == "__main__":
    given, wanted = map(pd.read_csv, sys.argv[1:3])
    for table in (given, wanted):
        table["x"] = 111.2 * table["lon"] * np.cos(np.radians(given["lat"].mean()))
        table["y"] = 111.2 * table["lat"]
    start = time.perf_counter()
    wanted["analysis"] = predicted(given, wanted, sys.argv[4], [], **MODELS[sys.argv[5]])
    print(time.perf_counter() - start)
    wanted.to_csv(sys.argv[3], index=False)
