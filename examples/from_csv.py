"""A table of observations with no truth: their errors and the forcing are learnt by evidence."""

import sys, jax, numpy as np, pandas as pd, vqc
from pathlib import Path

jax.config.update("jax_enable_x64", True)
rng, folder = np.random.default_rng(0), Path(sys.argv[1] if len(sys.argv) > 1 else "output")

# Make up a file: six of ten variables at a time, with a forcing of 8 and errors of 0.5.
model = vqc.models.Lorenz96(10)
truth = np.asarray(vqc.models.free_run(model, rng.normal(2, 1, 10), 700))[300:]
rows = [
    {"time": round(0.05 * t, 2), "index": i, "value": truth[t, i] + rng.normal(0, 0.5)}
    for t in np.cumsum(rng.integers(1, 3, 200))
    for i in rng.choice(10, 6, replace=False)
]
folder.mkdir(exist_ok=True)
pd.DataFrame(rows).to_csv(folder / "observations.csv", index=False)

# `vqc run` takes the same keys from a TOML file.
config = {
    "tune": ["observations.sd"],
    "burn_in": 20,
    "model": {"name": "lorenz96", "size": 10, "forcing": 7.0},
    "observations": {"file": str(folder / "observations.csv"), "sd": 1.5},
    "background": {"kind": "propagated"},
    "assimilation": {"model_error_sd": 0.02},
    "estimate": {"forcing": 1.0},
}
run = vqc.workflows.run_twin(config)
vqc.plots.save(vqc.plots.twin_run(run), folder / "run.png")
print({key: run.summary[key] for key in ("tuned", "tuned_se", "estimates", "chi_square")})
