"""Each map helps on the data that benchmarks/maps.py gives it."""

import maps
import pytest

import dar


@pytest.mark.parametrize("name", [*maps.MAPS, *maps.PROXY_MAPS])
def test_the_map_lowers_the_error(name):
    table = dar.simulate.study(*maps.with_map(name), replications=2)
    errors = table.groupby("method")["l1_error"].mean()
    assert errors["with"] < 0.9 * errors["without"]
