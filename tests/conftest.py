"""The settings and fixtures of every test."""

import gc
import os

import pytest

import bayessae as sae

# Users would see the traceback of a failed rewrite. Nothing here is compiled as C, and the search for its BLAS is slow.
os.environ.setdefault("PYTENSOR_FLAGS", "on_opt_error=raise,blas__ldflags=")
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


@pytest.fixture
def unrendered_figures(monkeypatch):
    """Make figures, but not their pixels, which are half of a report's time. The tests in `report/` render them."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, target, **options: None)
