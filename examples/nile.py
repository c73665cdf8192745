# The Nile's flow as a random walk, observed with noise: R and Q from the series alone.
import jax, numpy as np, vqc

jax.config.update("jax_enable_x64", True)
flow = np.loadtxt(__file__.replace(".py", ".csv"), delimiter=",", skiprows=2)[:, 1]


def cost(p):
    years = [(range(100), vqc.Observations(flow, None, vqc.Diagonal(p["R"])))]
    window = vqc.Window(lambda x: x, years, model_error=vqc.Diagonal(p["Q"]))
    return vqc.Background([0.0], vqc.Diagonal(1e12)) + window


print(vqc.tuning.tune_evidence(cost, dict.fromkeys("RQ", vqc.tuning.Positive(1000.0))).parameters)
