"""NOAA-19's AMSU-A departures, fitted with a CPU's shapes and with an accelerator's."""

import numpy as np
import pandas as pd
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose
from scipy.special import xlogy
from scipy.stats import norm

import vqc
from vqc.shapes import Gaussian, Polynomial

FILE = "departures/amsua_n19.20211211T210000Z.nc4"
EDGES = np.linspace(-20, 20, 401)


@pytest.fixture
def reference(real_data):
    return pd.read_csv(real_data.parent / "reference/amsua-n19-fits.csv")


@pytest.mark.slow
def test_the_command_gives_the_reference(real_data, reference, shaped_for, vqc_command):
    line = f"fit {real_data / FILE} --by channel -o fits.csv"
    assert vqc_command(f"{line} --bin-width 0.1 --range -20 20").status == 0
    fits, ends = pd.read_csv("fits.csv"), ["n", "range_min", "range_max"]
    assert_allclose(fits[ends], reference[ends], atol=1e-9)
    assert_allclose(fits[["mean", "sd", "rho"]], reference[["mean", "sd", "rho"]], atol=1e-3)


def test_the_channels_converge_with_bins_chosen_for_them(real_data):
    fits = vqc.workflows.fit_groups(real_data / FILE, by="channel").table
    assert (fits["status"][:14] == "converged").all()  # the last is too skewed


def minuit(counts, start):
    def shares(mean, sd):
        z = (EDGES - mean) / sd
        return np.where(z[1:] < 0, np.diff(norm.cdf(z)), -np.diff(norm.sf(z)))

    def cost(p):
        expected = p[0] * shares(*p[1:3]) + p[3] * shares(*p[4:6]) + 0.1 * p[6] + 1e-300
        return np.sum(expected - counts + xlogy(counts, counts / expected))

    found = Minuit(cost, start)
    found.errordef, found.tol, found.strategy = 0.5, 1e-4, 2
    found.limits = [(0, None), (None, None), (1e-6, None)] * 2 + [(0, None)]
    return found.migrad(100_000).hesse()


@pytest.mark.slow
def test_two_gaussians_on_a_floor_equal_minuits(real_data, reference, shaped_for):
    channels = vqc.io.read_table(real_data / FILE).groupby("channel")["omb"]
    counts = np.array([np.histogram(omb.dropna(), EDGES)[0] for _, omb in channels])
    mean, sd, wider = (reference[name].to_numpy() for name in ("mean", "sd", "plain_sd"))
    starts = np.broadcast_arrays(7000.0, mean, sd, 2000.0, mean, wider + sd, 1.0)
    shape = Gaussian() + Gaussian() + Polynomial(0)
    fit = vqc.fit(shape, dict(zip(shape.names, starts, strict=True)), counts, EDGES)
    peers = list(map(minuit, counts, np.transpose(starts)))
    assert np.delete(fit.converged, 10).all()  # there the second is a spike within one bin
    assert (fit.deviance < [2 * peer.fval + 1e-3 for peer in peers]).all()
    # The others are so nearly one Gaussian that the second has no one place.
    for row in (0, 1, 2, 3, 4, 5, 7, 13, 14):
        own, peer = fit[row], peers[row]
        values = [own.parameters[name] for name in shape.names]
        errors = [own.standard_errors[name] for name in shape.names]
        assert_allclose(np.subtract(values, peer.values) / errors, 0, atol=0.01)
        assert_allclose(errors[:6], peer.errors[:6], rtol=0.02)
