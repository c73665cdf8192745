"""Each kind of batch work, as a script, because the count of devices is fixed when JAX starts."""

import sys

import jax
import numpy as np

import vqc
from tests.devices import methods


def main():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    shard_map, meshes = jax.shard_map, []
    jax.shard_map = lambda f, **options: (
        meshes.append(options["mesh"].size) or shard_map(f, **options)
    )

    data = methods.data()
    counts = np.random.default_rng(0).poisson(data["counts"][0], (1301, 40))
    sweep = {"observations.times": 30, "burn_in": 5, "seeds": 3}
    jobs = {
        "histograms": lambda: vqc.fit_histograms(counts, np.arange(41.0)).sd,
        "retrievals": lambda: methods.retrievals(data)[0],
        "likelihood": lambda: methods.tuning(data)[0],
        "seeds": lambda: vqc.workflows.run_twin("lorenz63-3dvar", sweep).dataset["rmse_analysis"],
    }
    found = {}
    for name, job in jobs.items():
        meshes.clear()
        found[name] = np.asarray(job())
        found[f"{name} devices"] = max(meshes, default=1)
    np.savez(sys.argv[1], **found)


if __name__ == "__main__":
    main()
