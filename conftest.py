"""The names that the docstrings' examples take for granted."""

import numpy as np
import pandas as pd
import pytest

import dar


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(dar=dar, np=np, pd=pd)
