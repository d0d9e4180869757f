"""What the tests and the docstrings' examples take for granted."""

import os
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings

import dar

os.environ["MPLBACKEND"] = "Agg"
# Shrinking a failure would take many minutes of fits.
phases = [Phase.explicit, Phase.generate]
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, phases=phases)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(dar=dar, np=np, pd=pd)


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
