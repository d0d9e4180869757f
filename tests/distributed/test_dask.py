import os

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import dar

MAIN = {"h": "cluster_means", "k": "cov", "groups": "site", "random": False}


@pytest.fixture(scope="module")
def table():
    """Shuffled, so that every cluster spans partitions."""
    data, rng = dar.simulate.clustered(m=80, size=8, p=20), np.random.default_rng(0)
    table = data.X.assign(
        y=data.y,
        site=[f"site {label}" for label in data.groups],
        kind=pd.Categorical(rng.choice(list("abc"), 640)),
        constant=0.1,
        by_site=1e6 + np.sin(data.groups),
    )
    return table.sample(frac=1, random_state=0, ignore_index=True)


@pytest.fixture(scope="module")
def client():
    dashboards = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    options = {"host": "127.0.0.1", "threads_per_worker": 1, **dashboards}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def fitted(table, **options):
    return dar.fit(table.drop(columns="y"), table["y"], tol=1e-10, **options)


def assert_same(lazy, eager):
    pd.testing.assert_series_equal(lazy.coef, eager.coef, rtol=0, atol=1e-8)
    pd.testing.assert_series_equal(lazy.nuisance_coef, eager.nuisance_coef, rtol=0, atol=1e-8)
    if eager.cv is not None:
        pd.testing.assert_frame_equal(lazy.cv, eager.cv, rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": "pooled_cov", "relax": True},
        {"k": "weak_directions", "rule": "1se", "h": dar.feature_map("cluster_means", screen=None)},
        {"k": "identity", "iterate": "min", "standardize": False, "unpenalized": "kind"},
        {"k": np.eye(24), "lambda1": 0.1, "lambda2": 0.1, "penalty": "mcp"},
    ],
)
def test_a_dataframe_gives_the_in_memory_fit(table, options):
    lazy, eager = (fitted(each, **MAIN | options) for each in (dd.from_pandas(table, 7), table))
    assert_same(lazy, eager)
    np.testing.assert_allclose(lazy.predict(table), eager.predict(table), atol=1e-7)
    np.testing.assert_allclose(lazy.latent.compute(), eager.latent, atol=1e-8)
    assert repr(lazy).splitlines()[:3] == repr(eager).splitlines()[:3]
    if eager.folds is not None:
        np.testing.assert_array_equal(lazy.folds.compute(), eager.folds)


@pytest.mark.parametrize("grouped", [True, False])
@pytest.mark.parametrize("unit", [1, 0.3])
def test_arrays_with_weights_an_offset_and_gaps(grouped, unit):
    data = dar.simulate.clustered(m=80, p=20)
    X, weights = data.X.to_numpy(copy=True), unit * (np.arange(320) // 2 % 5)
    X[50:100, 3] = np.nan  # A whole chunk.
    options = {"weights": weights, "offset": X[:, 0], "missing": "drop", "intercept": grouped}
    options |= {"h": "cluster_means", "groups": data.groups, "random": False} if grouped else {}
    lazy = dar.fit(da.from_array(X, (50, 8)), da.from_array(data.y, 33), k="cov", **options)
    assert_same(lazy, dar.fit(X, data.y, k="cov", **options))
    assert "50 of 320 rows" in repr(lazy)


def test_the_data_are_read_twice(table):
    reads = []

    def read(start):
        reads.append(start)
        return table.iloc[start : start + 160].select_dtypes("number").to_numpy()

    chunks = [da.from_delayed(dask.delayed(read)(s), (160, 23), float) for s in range(0, 640, 160)]
    with dask.config.set(scheduler="synchronous"):
        dar.fit(da.concatenate(chunks), table["y"], h="cluster_means", groups=np.arange(640) % 50)
    assert len(reads) == 2 * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, 'family must be "gaussian"'),
        ({"h": "pca"}, 'h must be "cluster_means"'),
        ({"k": "shrunk_cov"}, "k must be"),
        ({"cv": np.arange(640) % 3}, "cv must be a count"),
        ({"groups": None}, "need groups"),
        ({"groups": None, "h": None}, "'site' is of type"),
        ({"weights": np.ones(640)}, "partitioned as X is"),
    ],
)
def test_what_needs_the_rows_is_refused_before_any_is_read(table, options, message):
    lazy = dd.from_pandas(table, 3)
    with pytest.raises(dar.InputError, match=message):
        fitted(lazy.map_partitions(lambda part: 1 / 0, meta=lazy), **MAIN | options)


def test_a_missing_value_is_named(table):
    with pytest.raises(dar.InputError, match="missing in X's column 'x2'"):
        fitted(dd.from_pandas(table.assign(x2=table["x2"].shift()), 3), **MAIN)


def test_inference_is_refused(table):
    with pytest.raises(dar.InputError, match="rows in memory"):
        dar.infer(fitted(dd.from_pandas(table, 2), **MAIN))


def test_a_fit_survives_the_loss_of_a_worker(table, client, tmp_path):
    def read_or_die(part, partition_info):
        """The second read of one partition, which is in the second pass, ends its worker."""
        if partition_info["number"] == 3 and "x0" in part:
            with (tmp_path / "reads").open("a") as log:
                log.write(".")
            if (tmp_path / "reads").read_text() == "..":
                os._exit(1)
        return part

    table.to_parquet(tmp_path / "table.parquet", row_group_size=100)
    lazy = dd.read_parquet(tmp_path / "table.parquet", split_row_groups=True).categorize(["kind"])
    X = lazy.drop(columns="y")
    survivor = dar.fit(X.map_partitions(read_or_die, meta=X), lazy["y"], tol=1e-10, **MAIN)
    assert len((tmp_path / "reads").read_text()) > 2
    assert_same(survivor, fitted(table, **MAIN))


def test_folds_and_replications_run_on_the_cluster(client):
    client.wait_for_workers(2)  # The test before this one ends a worker.
    data = dar.simulate.clustered(m=50, p=20, family="binomial")
    options = {"family": "binomial", "h": "cluster_means", "groups": data.groups}
    with joblib.parallel_config(backend="dask"):
        remote = dar.fit(data.X, data.y, n_jobs=-1, **options)
        where = {"process": lambda data: {"pid": os.getpid()}}
        study = dar.simulate.study(lambda random_state: data, where, replications=3, n_jobs=-1)
    assert_same(remote, dar.fit(data.X, data.y, **options))
    assert os.getpid() not in set(study["pid"])


@pytest.mark.parametrize("options", [{}, {"relax": True, "k": "cov"}, {"weights": "w"}])
def test_absorbed_clusters_give_the_fit_in_memory(table, options):
    table = table.iloc[:300].assign(w=np.random.default_rng(0).uniform(0.5, 2, 300))
    options = {"groups": "site", "absorb": True, "tol": 1e-10} | options
    lazy, eager = (dar.fit(each, "y", **options) for each in (dd.from_pandas(table, 4), table))
    assert_same(lazy, eager)
    pd.testing.assert_series_equal(lazy.effects["site"], eager.effects["site"], atol=1e-7)
    assert "alone in their level" in str(lazy)
    with pytest.raises(dar.InputError, match="rows in memory"):
        dar.infer(lazy)


@pytest.mark.parametrize("options", [{"lambda1": 0}, {"h": "cluster_means", "lambda1": 0.05}, {}])
def test_random_intercepts_give_the_fit_in_memory(table, options):
    table, options = (
        table.iloc[:500].drop(columns="by_site"),
        {"groups": "site", "random": True} | options,
    )
    lazy, eager = (dar.fit(each, "y", **options) for each in (dd.from_pandas(table, 4), table))
    # A search stops once the variances have settled to 5%.
    closeness = 1e-5 if "lambda1" in options else 0.05
    np.testing.assert_allclose(lazy.variances, eager.variances, rtol=closeness)
    np.testing.assert_allclose(lazy.predict(table), eager.predict(table), atol=closeness)
    np.testing.assert_allclose(lazy.latent.compute(), eager.latent, atol=closeness)


@pytest.mark.parametrize("shuffle", ["disk", "tasks"])
def test_after_a_merge_y_lines_up_or_is_refused(shuffle):
    rng = np.random.default_rng(0)
    left = pd.DataFrame({"key": rng.permutation(4000), "x": rng.normal(size=4000)})
    right = pd.DataFrame({"key": left.key, "y": 2 * left.x}).sample(frac=1, random_state=0)
    with dask.config.set({"dataframe.shuffle.method": shuffle}):
        merged = dd.from_pandas(left, 8).merge(dd.from_pandas(right, 8), on="key")
        assert dar.fit(merged[["x", "y"]], "y", lambda1=0).coef.item() == pytest.approx(2)
        try:
            slope = dar.fit(merged[["x"]], merged.y, lambda1=0).coef.item()
        except dar.InputError as error:
            assert "pass its column's name as y" in str(error)
        else:
            assert slope == pytest.approx(2)


def test_only_the_used_columns_of_a_parquet_file_are_read(table, tmp_path):
    table.to_parquet(file := tmp_path / "table.parquet", compression=None)
    start = pq.read_metadata(file).row_group(0).column(5).dictionary_page_offset
    with file.open("r+b") as damaged:
        damaged.seek(start)
        damaged.write(bytes(100))
    lazy = dd.read_parquet(file)
    expected = dar.fit(table[["x0", "x1"]], table.y, lambda1=0.1)
    assert_same(dar.fit(lazy[["x0", "x1"]], lazy.y, lambda1=0.1), expected)


def test_labels_and_masks_in_memory_go_with_a_dask_array(table):
    X, y = table[["x0", "x5"]].to_numpy(), np.ma.masked_greater(table.y.to_numpy(), 5)
    options = {"groups": table.site, "h": "cluster_means", "missing": "drop", "tol": 1e-10}
    options |= {"random": False}
    assert_same(*(dar.fit(each, y, **options) for each in (da.from_array(X, (150, 2)), X)))


def test_a_level_that_a_filter_emptied_is_not_the_reference(table):
    lazy = dd.from_pandas(table[["x0", "kind", "y"]], 3)
    lazy = lazy[lazy.kind != "a"]
    assert_same(*(dar.fit(each, "y", lambda1=0.01) for each in (lazy, lazy.compute())))


def test_categorized_text_and_dropped_levels_give_the_fit_in_memory(table):
    table = table[["x0", "kind"]].astype({"kind": str}).assign(y=table.y.mask(table.kind == "a"))
    lazy = dd.from_pandas(table, 3).categorize(["kind"])
    assert_same(*(dar.fit(t, "y", lambda1=0.01, missing="drop") for t in (lazy, lazy.compute())))


def test_a_cluster_that_partitions_spell_differently_is_one(table):
    typed = table.assign(site=table.site.mask(table.index >= 320, table.site + "\u200b "))
    assert_same(fitted(dd.from_pandas(typed, 4), **MAIN), fitted(table, **MAIN))


@pytest.mark.parametrize("filtered", ["X", "y"])
def test_a_y_of_other_rows_is_refused(table, filtered):
    whole = dd.from_pandas(table[["x0", "y"]], 3).reset_index(drop=True)
    some = whole[whole.x0 > 0].reset_index(drop=True)
    X, y = (some, whole) if filtered == "X" else (whole, some)
    with pytest.raises(dar.InputError, match="y does not line up"):
        dar.fit(X[["x0"]], y.y, lambda1=0.1)


def test_columns_that_were_shuffled_apart_are_refused_but_centred_ones_are_not(table):
    lazy = dd.from_pandas(table[["x0", "x1", "y"]], 4).clear_divisions()
    X, y = lazy[["x0", "x1"]], lazy.y
    centred = dar.fit((X - X.mean()) / X.std(), y - y.mean(), lambda1=0)
    expected = dar.fit(table[["x0", "x1"]], table.y, lambda1=0).coef * table[["x0", "x1"]].std()
    np.testing.assert_allclose(centred.coef, expected)
    shuffled = lazy.shuffle("x0", shuffle_method="disk")
    arrays = (shuffled[c].to_dask_array(lengths=True) for c in (["x0", "x1"], "y"))
    with pytest.raises(dar.InputError, match="cannot be shown to line up"):
        dar.fit(*arrays, lambda1=0)


def test_an_information_criterion_gives_the_fit_in_memory(table):
    table = table.drop(columns="site")
    assert_same(fitted(dd.from_pandas(table, 3), tune="bic"), fitted(table, tune="bic"))
