import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, cross_validate
from sklearn.pipeline import make_pipeline

from sknccs import (
    DesignKFold,
    IPWCoxRegressor,
    NCCSampler,
    NoDesignWarning,
    SknccsWarning,
    cross_val_predict_risk,
    make_outcome,
)


def fold_of(cv, y, groups=None):
    fold = np.full(len(y), -1)
    for k, (train, test) in enumerate(cv.split(None, y, groups)):
        assert sorted([*train, *test]) == list(range(len(y)))
        assert (fold[test] == -1).all()
        fold[test] = k
    return fold


@given(
    counts=st.lists(st.integers(5, 30), min_size=2, max_size=4),
    n_splits=st.integers(2, 5),
    seed=st.none() | st.integers(0, 99),
)
def test_every_cause_is_balanced(counts, n_splits, seed):
    rng = np.random.default_rng(seed or 0)
    cause = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    y = make_outcome(cause, rng.integers(1, 9, len(cause)))
    fold = fold_of(DesignKFold(n_splits, shuffle=seed is not None, random_state=seed), y)
    assert np.ptp(np.bincount(fold)) <= 1
    for k in range(len(counts)):
        assert np.ptp(np.bincount(fold[cause == k], minlength=n_splits)) <= 1


def test_shuffling(study):
    a, again, b = (fold_of(DesignKFold(shuffle=True, random_state=s), study[1]) for s in (0, 0, 1))
    assert (a == again).all()
    assert 0.1 < (a == b).mean() < 0.3


@pytest.mark.parametrize("seed", [None, 0])
def test_repeats_differ_and_each_is_balanced(study, seed):
    y, cv = study[1], DesignKFold(3, n_repeats=3, random_state=seed)
    tests = [test for _, test in cv.split(None, y)]
    assert len({tuple(test) for test in tests}) == cv.get_n_splits() == 9
    assert np.ptp([y["event"][test].sum() for test in tests]) <= 1
    assert sorted(np.concatenate(tests[3:6])) == list(range(len(y)))
    assert all(map(np.array_equal, tests, (test for _, test in cv.split(None, y))))
    with pytest.raises(ValueError, match="`cv` repeats"):
        cross_val_predict_risk(IPWCoxRegressor(), *study, 1, cv=cv)


def test_people_copies_and_groups_stay_together(cohort, study, split_study):
    y = split_study[1]
    assert len(set(zip(y["subject"], fold_of(DesignKFold(), y), strict=True))) == len(study[1])
    fold = fold_of(DesignKFold(), np.tile(study[1], 2)).reshape(2, -1)
    assert (fold[0] == fold[1]).all()
    families = np.arange(len(cohort[1])) // 3
    assert not np.ptp(fold_of(DesignKFold(), cohort[1], families).reshape(-1, 3), axis=1).any()
    with pytest.raises(ValueError, match="rows of one person"):
        fold_of(DesignKFold(), y, np.arange(len(y)))


@pytest.mark.parametrize("routing", [False, True])
def test_works_in_scikit_learn(study, routing):
    with config_context(enable_metadata_routing=routing):
        scores = cross_validate(IPWCoxRegressor(), *study, cv=DesignKFold(3))["test_score"]
        search = GridSearchCV(IPWCoxRegressor(), {"alpha": [0.0]}, cv=DesignKFold(3)).fit(*study)
    assert search.best_score_ == pytest.approx(scores.mean())
    assert scores.min() > 0.6


def test_bad_splits():
    y = make_outcome([1, 1, 0, 0], [1, 2, 3, 4])
    with pytest.warns(SknccsWarning, match="only 2 cases"):
        fold_of(DesignKFold(3), y)
    with pytest.raises(ValueError, match="only 4 people"):
        fold_of(DesignKFold(), y)
    with pytest.raises(ValueError, match="shuffle=True"):
        DesignKFold(random_state=0)
    with pytest.raises(ValueError, match="3 rows"):
        next(DesignKFold(2).split(np.zeros((3, 1)), y))


@pytest.mark.parametrize("data", ["study", "aged_study", "cohort"])
def test_out_of_fold_risks_equal_a_loop(request, data):
    X, y = request.getfixturevalue(data)
    model = IPWCoxRegressor()
    if data == "cohort":
        model = make_pipeline(NCCSampler(random_state=0), model)
    expected = np.empty((len(y), 2))
    for train, test in DesignKFold(3).split(X, y):
        start = y["entry"][test] if data == "aged_study" else None
        fitted = clone(model).fit(X.iloc[train], y[train])
        expected[test] = fitted.predict_cumulative_risk(X.iloc[test], [0.5, 1], start=start)
    assert_allclose(cross_val_predict_risk(model, X, y, [0.5, 1], cv=3), expected)
    assert_allclose(cross_val_predict_risk(model, X, y, 1, cv=3), expected[:, 1])


def test_split_follow_up_gets_the_same_risks(study, split_study):
    whole, split = (cross_val_predict_risk(IPWCoxRegressor(), *s, 1) for s in (study, split_study))
    assert_allclose(split, np.repeat(whole, 2), rtol=1e-6)


def test_a_plain_outcome_warns_once(cohort):
    with pytest.warns(NoDesignWarning) as caught:
        cross_val_predict_risk(IPWCoxRegressor(), *cohort, 1)
    assert len(caught) == 1


def test_leaky_or_partial_folds_are_refused(split_study):
    with pytest.raises(ValueError, match="both the training and the test"):
        cross_val_predict_risk(
            IPWCoxRegressor(), *split_study, 1, cv=KFold(shuffle=True, random_state=0)
        )
    with pytest.raises(ValueError, match="exactly one test fold"):
        cross_val_predict_risk(IPWCoxRegressor(), *split_study, 1, cv=ShuffleSplit(random_state=0))
