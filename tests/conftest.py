"""The settings and fixtures of every test."""

import gc
import os

import pytest

import bayessae as sae

os.environ.setdefault("PYTENSOR_FLAGS", "on_opt_error=raise")  # Users would see the traceback.
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests already run in several processes.

gc.set_threshold(100_000)  # PyMC graphs are many small objects, and collecting them often is slow.


@pytest.fixture
def milk():
    return sae.datasets.load("milk")


@pytest.fixture(scope="session")
def milk_model():
    return sae.FayHerriot("spending ~ C(region)", sae.datasets.load("milk"), area="area", se="se", n="n")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
