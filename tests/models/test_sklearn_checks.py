"""scikit-learn's own checks of an estimator, with their numeric `y` made a survival outcome."""

import functools

import numpy as np
import pytest
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks
from sksurv.ensemble import RandomSurvivalForest

from sknccs import (
    BatchCorrector,
    CaseCohortCox,
    CaseCohortSampler,
    CompetingRisks,
    DetectionLimitImputer,
    FullLikelihoodCox,
    IPWCoxRegressor,
    IPWCoxRegressorCV,
    IPWEstimator,
    LangholzBorgan,
    ModelPair,
    MultipleImputation,
    NCCSampler,
    TimeSpecificClassifier,
    TimeSpecificGLM,
    full_cohort,
)

UNPENALISED = {
    "check_array_api_input": "its columns are collinear",
    "check_sample_weight_equivalence_on_dense_data": "it has more columns than rows",
    "check_fit2d_1sample": "one row is refused in other words than those looked for",
}
SEPARATED = dict.fromkeys(
    ["check_sample_weights_shape", "check_sample_weights_not_overwritten"],
    "its first events are separated from the rest",
)
WEIGHTS_REFUSED = dict.fromkeys(
    [
        "check_all_zero_sample_weights_error",
        "check_sample_weight_equivalence_on_dense_data",
        "check_sample_weights_list",
        "check_sample_weights_not_an_array",
        "check_sample_weights_not_overwritten",
        "check_sample_weights_pandas_series",
        "check_sample_weights_shape",
    ],
    "matched sets cannot be weighted by row",
)
GAPS = {"check_estimators_pickle": "it predicts for rows with NaN, which only `fit` takes"}
ONE_ROW = {"check_fit2d_1sample": "one row is refused in other words than those looked for"}
SPLITS = {"check_sample_weight_equivalence_on_dense_data": "it sets `cv` to a list of splits"}
SAMPLING = {
    "check_complex_data": "columns that are not matched on pass through unread",
    "check_estimators_empty_data_messages": "an unmatched draw needs no columns",
    "check_transformer_preserve_dtypes": "the output is a DataFrame, whose index holds the design",
}

# One line for each estimator: an instance, and {check: reason} for those that cannot pass.
# The checks' tiny data sets are often separable or collinear, hence the ridge.
ESTIMATORS = [
    (CompetingRisks(IPWCoxRegressor(alpha=1.0)), {}),
    (
        IPWEstimator(RandomSurvivalForest(n_estimators=2, random_state=0), cv=2),
        {"check_sample_weight_equivalence_on_dense_data": "leaves and folds count rows"},
    ),
    (IPWCoxRegressor(alpha=1.0), {}),
    (IPWCoxRegressor(alpha=0.5, l1_ratio=0.5), {}),
    (ModelPair(IPWCoxRegressor(alpha=5.0), IPWCoxRegressor(alpha=1.0)), {}),
    (IPWCoxRegressorCV(alphas=[0.2, 0.05], cv=2), ONE_ROW),
    (CaseCohortCox(), UNPENALISED | SEPARATED),
    (TimeSpecificGLM(2.0), UNPENALISED),
    (TimeSpecificClassifier(DecisionTreeClassifier(max_depth=1), 2.0, cv=None), ONE_ROW | SPLITS),
    (LangholzBorgan(alpha=1.0), WEIGHTS_REFUSED | {"check_fit2d_1sample": "it has no control"}),
    (FullLikelihoodCox(), UNPENALISED | WEIGHTS_REFUSED | GAPS),
    (MultipleImputation(IPWCoxRegressor(alpha=1.0), n_imputations=2), {}),
    (BatchCorrector(0, [1]), {}),
    (DetectionLimitImputer([0], log=False), {}),
    (NCCSampler(), SAMPLING),
    (CaseCohortSampler(0.5), SAMPLING | {"check_fit2d_1sample": "one row has no subcohort"}),
]


def as_outcome(y):
    """Events at the times ``1 + |y|``: row by row, so that repeating rows commutes with it."""
    if y is None or np.asarray(y).dtype.names:
        return y
    time = 1 + np.abs(np.asarray(y).astype(complex)).ravel()
    return np.rec.fromarrays([np.ones(len(time), dtype=bool), time], names="event,time")


def outcome_for(estimator, y):
    y = as_outcome(y)
    if y is not None and isinstance(estimator, CaseCohortCox):
        return full_cohort(y)
    if y is not None and isinstance(estimator, TimeSpecificGLM | TimeSpecificClassifier):
        # The checks' classes are separable, so the rows take turns to fail by the horizon.
        return as_outcome(np.resize([0, 2, 2, 0, 2], len(y)))
    if y is not None and len(y) and isinstance(estimator, LangholzBorgan):
        # Every row is an event, so the sample is all of them.
        return NCCSampler(3, random_state=0).fit(np.zeros((len(y), 1)), y).design_.y
    return y


def taking_numbers(method):
    @functools.wraps(method)
    def wrapper(self, X, y, *args, **kwargs):
        return method(self, X, outcome_for(self, y), *args, **kwargs)

    return wrapper


def exceptions(estimator):
    return next(listed for known, listed in ESTIMATORS if repr(known) == repr(estimator))


@pytest.mark.filterwarnings("ignore::sknccs.NoDesignWarning")
@pytest.mark.filterwarnings("ignore::sknccs.DesignWarning")
@pytest.mark.filterwarnings("ignore:.*nothing competes")
@pytest.mark.filterwarnings("ignore:.*get no correction")
@parametrize_with_checks(
    [estimator for estimator, _ in ESTIMATORS], expected_failed_checks=exceptions, xfail_strict=True
)
def test_scikit_learn_check(estimator, check, monkeypatch):
    for name in ("fit", "fit_transform", "score"):
        if method := getattr(type(estimator), name, None):
            monkeypatch.setattr(type(estimator), name, taking_numbers(method))
    check(estimator)
