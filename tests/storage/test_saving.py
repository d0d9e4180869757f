import datetime
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import examples
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.preprocessing import StandardScaler

import dar
from dar.results.storage.archive import VERSION

DATA = examples.table()
X = DATA[["x0", "x1", "x2"]]


def reloaded(fit, folder):
    fit.save(folder / "model.dar")
    return dar.load(folder / "model.dar")


def assert_same(found, expected):
    assert found["text"] == expected["text"]
    for name in expected.keys() - {"text"}:
        values = np.array(found[name])
        # Version 1 carried a survival curve on past the end of follow-up.
        known = ~np.isnan(values) if name == "curves" else np.ones(len(values), bool)
        assert known.mean() > 0.5
        np.testing.assert_allclose(values[known], np.array(expected[name])[known], 1e-9, 1e-12)


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in members["model.json"]
    members["model.json"] = members["model.json"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "file",
    sorted(Path(__file__).parent.glob("version*/*.dar")),
    ids=lambda f: f"{f.parent.name}-{f.stem}",
)
@pytest.mark.filterwarnings("ignore:.*absorbed effect was not fitted")
def test_the_files_of_every_version_open_whole(file, tmp_path):
    """These files stay for good, and are never written again."""
    expected = json.loads(file.with_name("expected.json").read_text())[file.stem]
    loaded = dar.load(file)
    more = examples.averages(loaded) if "structural" in expected else {}
    assert_same(examples.outputs(loaded) | more, expected)
    if file.stem != "separated":  # Saving again leaves out its infinite effects.
        assert_same(examples.outputs(reloaded(loaded, tmp_path)) | more, expected)


# The mean of Hη cannot be worked out from these files.
UNRECORDED = {"subgroups", "subgroup_indicators", "pedigree", "weighted", "gaps"}
LATENT_MEANS = json.loads((Path(__file__).parent / "version1" / "latent_means.json").read_text())


@pytest.mark.parametrize("name", LATENT_MEANS)
def test_a_version_1_file_gives_the_right_structural_prediction_or_none(name):
    """`latent_means.json` has the mean of `Fit.latent` in each fit that was saved."""
    fit = dar.load(Path(__file__).parent / "version1" / f"{name}.dar")
    rows = DATA.assign(x0=0.0, x1=0.0, x2=0.0, x3=0.0, arm="a")[:1]
    if name in UNRECORDED:
        with pytest.raises(dar.InputError, match="format 1"):
            fit.predict(rows, kind="structural")
    elif name != "formula":  # Its splines are not zero there.
        expected = fit.intercept + LATENT_MEANS[name]
        assert fit.predict(rows, kind="structural") == pytest.approx(expected, abs=1e-10)


def test_the_present_version_has_its_files():
    assert list(Path(__file__).parent.glob(f"version{VERSION}/*.dar"))


def test_a_loaded_fit_predicts_and_prints_as_before(tmp_path):
    for fit in examples.fits().values():
        for loaded in (once := reloaded(fit, tmp_path), reloaded(once, tmp_path)):
            assert_same(examples.outputs(loaded), examples.outputs(fit))
            assert loaded._repr_html_() == fit._repr_html_() and loaded.family == fit.family
            pd.testing.assert_series_equal(loaded.variances, fit.variances)
            assert fit.cv is None or loaded.cv.equals(fit.cv)
            assert all(loaded.effects[name].equals(each) for name, each in fit.effects.items())


def test_the_scores_of_a_confounder_are_saved(tmp_path):
    data = dar.simulate.causal(n=200, p=100, proxies=2)
    fit = dar.treatment_effect(data.X, data.y, treatment="a", z=data.z, w=data.w).fit
    np.testing.assert_allclose(reloaded(fit, tmp_path).predict(data.X), fit.predict(data.X))


def test_the_file_holds_no_rows(tmp_path):
    rows = np.random.default_rng(0).normal(size=(50_000, 8))
    loaded = reloaded(dar.fit(rows[:, 1:], rows.sum(axis=1)), tmp_path)
    assert (tmp_path / "model.dar").stat().st_size < 30_000
    for use in (dar.infer, lambda fit: fit.path, lambda fit: fit.at("min"), lambda fit: fit.latent):
        with pytest.raises(dar.InputError, match="a loaded fit has none"):
            use(loaded)


LABELS = st.sampled_from(
    [
        st.integers(),
        st.floats(allow_nan=False),
        st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)).map(pd.Timestamp),
        st.dates(),
        st.uuids(),
        st.integers(1900, 2100).map(lambda year: pd.Period(str(year), "Y")),
        st.integers(0, 999).map(lambda k: pd.Interval(k, k + 1)),
        st.tuples(st.integers(), st.sampled_from(["é", "$"])),
    ]
).flatmap(lambda kind: st.lists(kind, min_size=4, max_size=4, unique=True))


@given(LABELS)
def test_labels_of_any_kind_come_back(tmp_path_factory, labels):
    groups = pd.Series(labels * 40)
    fit = dar.fit(X, DATA.y, groups=groups, absorb=True, lambda1=0.01)
    loaded = reloaded(fit, tmp_path_factory.mktemp("labels"))
    np.testing.assert_array_equal(loaded.predict(X, groups=groups), fit.predict(X, groups=groups))


def test_labels_keep_their_time_zone(tmp_path):
    days = pd.Series(pd.date_range("2021-03-26", periods=4, tz="Europe/Paris").repeat(40))
    fit = dar.fit(X, DATA.y, absorb=days.rename("day"), lambda1=0.01)
    index = reloaded(fit, tmp_path).effects["day"].index
    pd.testing.assert_index_equal(index, fit.effects["day"].index)
    assert {str(label.tz) for label in index} == {"Europe/Paris"}


@dataclass(frozen=True)
class Scaled(dar.families.Gaussian):
    factor: float = 1.0

    def mean(self, eta):
        return self.factor * eta


def scaler(design):
    return StandardScaler().fit(design.X)


def squares(design, summary):
    return (design.X - summary.mean_) ** 2


class Plugin:
    def __init__(self, **state):
        self.map = dar.FeatureMap(scaler, squares, **state)

    @dar.hookimpl
    def dar_feature_maps(self):
        return {"squares": self.map}

    @dar.hookimpl
    def dar_families(self):
        return {"scaled": Scaled}


def test_a_plugin_supplies_its_state_and_is_named_when_missing(tmp_path):
    with (
        dar.testing.registered(Plugin()),
        pytest.raises(dar.InputError, match=r"StandardScaler.*to_state"),
    ):
        reloaded(dar.fit(X, DATA.y, h="squares"), tmp_path)
    plugin = Plugin(
        to_state=lambda summary: summary.mean_, from_state=lambda mean: StandardScaler().fit([mean])
    )
    with dar.testing.registered(plugin, name="mine"):
        fit = dar.fit(X, DATA.y + X.x0**2, h="squares", family=Scaled(2.0))
        np.testing.assert_array_equal(reloaded(fit, tmp_path).predict(X), fit.predict(X))
    with pytest.raises(
        dar.PluginError, match=r"h='squares' from the plugin 'mine' \(Plugin\), which is missing"
    ):
        dar.load(tmp_path / "model.dar")
    for other, name in ((plugin, "theirs"), (type("Other", (Plugin,), {})(), "mine")):
        with dar.testing.registered(other, name=name), pytest.raises(dar.PluginError, match="mine"):
            dar.load(tmp_path / "model.dar")
    with pytest.raises(dar.InputError, match="no registered name"):
        fit.save(tmp_path / "other.dar")


@pytest.mark.parametrize(
    "term", ["print(x0)", "np.load(x0)", "I(x0.values)", "C(x0, print)", "I([a for a in x0])"]
)
def test_a_formula_in_a_file_can_run_no_code(term, tmp_path):
    dar.regress("y ~ np.exp(x0)", DATA).fit.save(path := tmp_path / "model.dar")
    rewritten(path, "np.exp(x0)", term)
    with pytest.raises(dar.InputError, match="holds no code"):
        dar.load(path)


def test_a_formula_keeps_constants_and_refuses_functions(tmp_path):
    knots, own = [0.0, 0.5], np.vectorize(abs)
    fit = dar.regress("y ~ bs(x0, knots=knots)", DATA).fit
    np.testing.assert_array_equal(reloaded(fit, tmp_path).predict(DATA), fit.predict(DATA))
    with pytest.raises(dar.InputError, match=r"'own\(x0\)' cannot be kept"):
        reloaded(dar.regress("y ~ own(x0)", DATA).fit, tmp_path)
    del knots, own


def test_a_newer_or_damaged_file_is_named_as_such(tmp_path):
    fit = dar.fit(X, DATA.y, lambda1=0.1)
    fit.save(path := tmp_path / "model.dar")
    whole = path.read_bytes()
    for place in range(0, len(whole), 37):
        for content in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 255]) + whole[place + 1 :],
        ):
            path.write_bytes(content)
            try:
                assert dar.load(path).coef.equals(fit.coef)  # Such as a changed time stamp.
            except dar.InputError as error:
                assert "is damaged" in str(error)
    path.write_bytes(whole)
    rewritten(path, f'"version": {VERSION}', '"version": 99')
    with pytest.raises(dar.InputError, match="newer format 99"):
        dar.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    first = dar.fit(X, DATA.y, lambda1=0.1)
    first.save(path := tmp_path / "model.dar")
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        first.at(0.01).save(path)
    assert dar.load(path).lambda1 == 0.1 and list(tmp_path.iterdir()) == [path]
