"""What a saved model gives away of the people in its data."""

import io
import os
import pickle
import stat
import zipfile

import numpy as np
import pandas as pd
import pytest

import dar
from dar.results.fit import stripped

COLUMNS = ["age", "dose", "load"]


def clinic():
    """Forty patients with five visits, and then thirty with one."""
    rng = np.random.default_rng(3)
    who = np.r_[np.repeat(np.arange(40), 5), np.arange(40, 70)]
    level = rng.normal(size=(70, 4))[who]
    table = pd.DataFrame(2 * level[:, :3] + rng.normal(size=(230, 3)), columns=COLUMNS)
    y = 0.5 * table.age + level[:, 0] + level[:, 3] + rng.normal(size=230)
    return table.assign(y=y, ill=y > 0, time=np.exp(-y / 2), patient=[f"ID{k}" for k in who])


DATA = clinic()
X, LONE = DATA[[*COLUMNS, "patient"]], DATA.index >= 200


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.dar"


def contents(file):
    """All the numbers in a file's arrays, and its text."""
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    text = members.pop("model.json").decode()
    arrays = [np.load(io.BytesIO(each)).ravel() for each in members.values()]
    return np.concatenate([each for each in arrays if each.dtype.kind == "f"]), text


def holds_any(stored, values):
    return np.isclose(np.ravel(values)[:, None], stored, rtol=1e-11, atol=0).any()


@pytest.mark.parametrize(
    "h",
    [
        "cluster_means",
        ["cluster_means", "cluster_moments"],
        dar.feature_map("cluster_means", slopes=["dose"]),
    ],
)
def test_a_lone_visit_cannot_be_read_from_the_cluster_means(h, file):
    fit = dar.fit(X, DATA.y, h=h, groups="patient", lambda1=0, lambda3=0)
    fit.save(file)
    stored = contents(file)[0]
    assert not holds_any(stored, X[COLUMNS][LONE])
    assert not holds_any(stored, X[COLUMNS][LONE] @ fit.nuisance_coef.to_numpy()[:3])
    assert not holds_any(stored, X.groupby("patient").mean())
    np.testing.assert_allclose(dar.load(file).predict(X), fit.predict(X), atol=1e-10)


def test_fixed_effects_that_repeat_outcomes_are_left_out(file):
    pairs = DATA.assign(patient=DATA.patient.where(DATA.index > 1, "pair"))
    effect = dar.Effect("patient", slopes=["dose"])
    fit = dar.regress("y ~ age", pairs, absorb=effect).fit
    fit.save(file)
    assert set(dar.load(file).effects["patient"].index) == {f"ID{k}" for k in range(40)}
    fit = dar.regress("ill ~ age", DATA, family="binomial", absorb="patient").fit
    fit.save(file)
    varies = DATA.groupby("patient").ill.nunique() > 1
    assert set(dar.load(file).effects["patient"].index) == set(varies.index[varies])


def test_the_sign_of_a_random_effect_gives_no_lone_diagnosis(file):
    fit = dar.regress("ill ~ age", DATA, family="binomial", random="patient").fit
    assert ((fit.effects["patient"][DATA.patient[LONE]] > 0).to_numpy() == DATA.ill[LONE]).all()
    fit.save(file)
    pd.testing.assert_series_equal(dar.load(file).effects["patient"], fit.effects["patient"][:40])


def test_a_stratum_of_one_gives_no_time_of_death(file):
    fit = dar.regress("Surv(time, event) ~ age", DATA.assign(event=1), absorb="patient").fit
    fit.save(file)
    assert not holds_any(contents(file)[0], DATA.time[LONE])
    curves = (each.survival(DATA[:50], times=[0.1, 1]) for each in (fit, dar.load(file)))
    pd.testing.assert_frame_equal(*curves)


@pytest.mark.parametrize("h", ["kinship", "spectral", "pca", "factor_scores", "sparse_pca"])
def test_a_map_that_is_linear_in_x_keeps_one_vector(h, file):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(90, 6)) @ rng.normal(size=(6, 300)) + rng.normal(size=(90, 300))
    part = h if h in ("kinship", "spectral") else dar.feature_map(h, count=6)
    fit = dar.fit(rows[:60], rows[:60].mean(axis=1) + rows[:60, 0], h=part, lambda1=1, lambda3=0)
    fit.save(file)
    assert len(contents(file)[0]) < 5 * 300
    np.testing.assert_allclose(dar.load(file).predict(rows[60:]), fit.predict(rows[60:]), atol=1e-9)


def test_an_outlier_is_no_subgroups_centre():
    rows = np.r_[np.random.default_rng(0).normal(size=(60, 2)), [[90.0, 70.0]]]
    found = dar.toolkit.learn_subgroups(dar.Design(rows), 3)
    assert found.distances(rows).min() > 1e-3


def test_no_fold_of_one_row_keeps_its_score(file):
    dar.fit(X[COLUMNS][:20], DATA.y[:20], cv=20).save(file)
    assert dar.load(file).fold_scores is None and dar.load(file).cv is not None


RELATED = pd.DataFrame(0.9 * np.eye(70) + 0.1, *[DATA.patient.unique()] * 2)
SHARED = {
    "random": lambda: dar.regress(
        "y ~ age", DATA, groups="patient", h="cluster_means", random=True
    ),
    "absorbed": lambda: dar.regress("y ~ age", DATA, absorb="patient"),
    "logistic": lambda: dar.regress("ill ~ age", DATA, family="binomial", random="patient"),
    "moments": lambda: dar.regress("y ~ age", DATA, groups="patient", h="cluster_moments"),
    "kinship": lambda: dar.regress(
        "y ~ age", DATA, groups="patient", h=dar.feature_map("kinship", matrix=RELATED)
    ),
    "strata": lambda: dar.regress(
        "Surv(time, ill) ~ age", DATA, groups="patient", strata="patient"
    ),
}


@pytest.mark.filterwarnings("ignore::dar.DarWarning")
@pytest.mark.parametrize("name", SHARED)
def test_a_shared_model_has_no_label_and_predicts_strangers_as_before(name, file):
    fit = SHARED[name]().fit
    fit.save(file, clusters=False)
    stored, text = contents(file)
    assert "ID" not in text
    assert not any(holds_any(stored, each[each != 0]) for each in fit.effects.values())
    assert name != "kinship" or not holds_any(stored, fit.nuisance_coef)
    strangers, shared = DATA.assign(patient=DATA.patient + "b"), dar.load(file)
    np.testing.assert_allclose(shared.predict(strangers), fit.predict(strangers), atol=1e-10)
    assert np.isfinite(shared.predict(DATA.drop(columns="patient"))).all()


@pytest.mark.filterwarnings("ignore::dar.DarWarning")
def test_dummies_of_the_clusters_cannot_be_shared(file):
    fit = dar.regress("y ~ age + C(patient)", DATA[:50], groups="patient").fit
    with pytest.raises(dar.InputError, match="absorb=True"):
        fit.save(file, clusters=False)


def test_a_map_that_hides_its_labels_cannot_be_shared(file):
    sizes = dar.FeatureMap(
        lambda design: pd.Series(design.groups).value_counts(),
        lambda design, known: known.reindex(design.groups, fill_value=0).to_numpy()[:, None],
        needs_groups=True,
    )
    with dar.testing.registered(h={"sizes": sizes}):
        fit = dar.fit(X, DATA.y, h="sizes", groups="patient", lambda1=0.1)
        with pytest.raises(dar.InputError, match="ClusterTable"):
            fit.save(file, clusters=False)


def test_a_stripped_fit_pickles_without_rows_or_the_maps_options():
    matrix = np.exp(-np.abs(np.subtract.outer(DATA.age.to_numpy(), DATA.age.to_numpy())))
    fit = dar.fit(X[COLUMNS], DATA.y, h=dar.feature_map("kinship", matrix=matrix), lambda1=0.1)
    written = pickle.dumps(stripped(fit))
    assert not any(value.tobytes() in written for value in [*DATA.y.values, *matrix[0, 1:]])
    np.testing.assert_allclose(pickle.loads(written).predict(X), fit.predict(X))


@pytest.mark.skipif(os.name != "posix", reason="It tests POSIX modes.")
def test_saving_respects_the_targets_mode(file, monkeypatch):
    fit, modes, save = dar.fit(X[COLUMNS], DATA.y, lambda1=0.1), set(), np.save

    def spy(*arguments, **options):
        modes.update(stat.S_IMODE(each.stat().st_mode) for each in file.parent.glob(".*.part"))
        save(*arguments, **options)

    fit.save(file)
    file.chmod(0o640)
    monkeypatch.setattr(np, "save", spy)
    fit.save(file)
    assert modes == {0o600} and stat.S_IMODE(file.stat().st_mode) == 0o640
    file.chmod(0o444)
    with pytest.raises(PermissionError, match="write-protected"):
        fit.at(0.5).save(file)
    assert dar.load(file).lambda1 == 0.1
