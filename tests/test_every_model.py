"""Every estimator and wrapper through every report, test, scorer and display.

A pair works, or refuses for one of the reasons in `REFUSALS`. A new model joins by a line in
`MODELS`, and a new report by a line in `USES`.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest

import sknccs
from sknccs import (
    CompetingRisks,
    IPWCoxRegressor,
    IPWEstimator,
    ModelPair,
    MultipleImputation,
    metrics,
    plotting,
)

# The studies are small, to be quick. Each model's own tests check its warnings.
pytestmark = pytest.mark.filterwarnings("ignore::sknccs.SknccsWarning")
TIME = 5


@cache
def study(kind):
    """`X` and `y` of a nested or a case-cohort study, with competing causes, or of the cohort."""
    rng, n = np.random.default_rng(0), 500
    table = pd.DataFrame({"marker": rng.normal(size=n), "age": rng.uniform(50, 70, n)})
    onset = rng.exponential(40 * np.exp(-0.7 * table["marker"] - 0.04 * (table["age"] - 60)))
    leaves = rng.uniform(4, 10, n)
    cause = (onset < leaves) * (rng.choice([1, 1, 2], n) if kind == "competing" else 1)
    y = sknccs.make_outcome(cause if kind == "competing" else cause > 0, np.minimum(onset, leaves))
    if kind == "cohort":
        return table, sknccs.full_cohort(y)
    sampler = sknccs.CaseCohortSampler(150) if kind == "case-cohort" else sknccs.NCCSampler(2)
    return sampler.set_params(random_state=0).fit(table, y).design_.align(table)


def imputed(estimator):
    return MultipleImputation(estimator, n_imputations=2, random_state=0)


def search(estimator):
    return GridSearchCV(estimator, {"ties": ["breslow"]}, cv=sknccs.DesignKFold(2))


def frozen():
    """A model that was fitted to other people."""
    X, y = study("cohort")
    return IPWCoxRegressor().fit(X[::-1].reset_index(drop=True), plain(y[::-1]))


def plain(y):
    return sknccs.full_cohort(sknccs.make_outcome(y["event"], y["time"] * 1.01))


# Each name has the study that suits the model, and a function that makes it.
MODELS = {
    "cox": ("nested", IPWCoxRegressor),
    "formula": ("nested", lambda: IPWCoxRegressor(formula="spline(marker) + age")),
    "ridge": ("nested", lambda: IPWCoxRegressor(alpha=5)),
    "tuned": ("nested", lambda: sknccs.IPWCoxRegressorCV(alphas=3, cv=2)),
    "conditional": ("nested", sknccs.LangholzBorgan),
    "case-cohort": ("case-cohort", sknccs.CaseCohortCox),
    "full likelihood": ("cohort", sknccs.FullLikelihoodCox),
    "horizon": ("nested", lambda: sknccs.TimeSpecificGLM(TIME)),
    "classifier": (
        "nested",
        lambda: sknccs.TimeSpecificClassifier(LogisticRegression(), TIME, cv=None),
    ),
    "forest": ("nested", lambda: IPWEstimator(RandomSurvivalForest(2, max_depth=2))),
    "boosting": ("nested", lambda: IPWEstimator(GradientBoostingSurvivalAnalysis(n_estimators=3))),
    "imputed": ("nested", lambda: imputed(IPWCoxRegressor(formula="marker + age"))),
    "imputed conditional": ("nested", lambda: imputed(sknccs.LangholzBorgan())),
    "competing": ("competing", lambda: CompetingRisks(IPWCoxRegressor())),
    "pipeline": ("nested", lambda: make_pipeline(StandardScaler(), IPWCoxRegressor())),
    "search": ("nested", lambda: search(IPWCoxRegressor())),
    "pair": ("nested", lambda: ModelPair(IPWCoxRegressor(formula="age"), IPWCoxRegressor())),
    "competing pair": (
        "competing",
        lambda: ModelPair(
            CompetingRisks(IPWCoxRegressor(formula="age")), CompetingRisks(IPWCoxRegressor())
        ),
    ),
    "frozen": ("nested", lambda: FrozenEstimator(frozen())),
    "equation": ("nested", lambda: frozen().to_risk_equation([TIME])),
}


class Case:
    """One model: as it was made, fitted, and with its data."""

    def __init__(self, name):
        kind, make = MODELS[name]
        self.model, (self.X, self.y) = make(), study(kind)
        self.data = self.X, self.y
        self.cause = {"cause": 1} if kind == "competing" else {}
        can_fit = hasattr(self.model, "fit")
        self.fitted = clone(self.model).fit(*self.data) if can_fit else self.model
        self.base = IPWCoxRegressor(formula="age")
        self.base = CompetingRisks(self.base) if self.cause else self.base

    def score(self, scorer):
        return scorer(self.fitted, *self.data)

    def show(self, display, *arguments, **options):
        drawn = display.from_estimator(self.fitted, *arguments, ax=axes(), **options)
        return [len(drawn.ax_.get_children())]


@cache
def axes():
    return Figure().add_subplot()


def reference(X):
    return (X["age"] - 49) / 100


def report(c):
    options = {"time": TIME, "cv": 2, "n_resamples": 2, "random_state": 0}
    return sknccs.incremental_value(c.base, c.model, *c.data, **options).to_frame().loc["auc"]


def comparison(c):
    result = sknccs.compare_models({"base": c.base, "model": c.model}, *c.data, times=TIME, cv=2)
    return result.to_frame().loc["model", TIME, "auc"]


def perturbed(c):
    scorers = {"auc": metrics.make_auc_scorer(TIME)}
    return sknccs.perturb(c.model, *c.data, scorers, n_resamples=3, random_state=0).to_frame()


def association(c):
    table = sknccs.association_table(c.model, *c.data, "per_sd(marker)", adjust="age")
    return table.to_frame()["hazard_ratio"]


def standardized(c):
    table = sknccs.standardized_risk(c.model, *c.data, {"marker": [0, 1]}, TIME, n_resamples=3)
    return table[["risk", "risk_se", "difference"]]


def scan(c):
    table = sknccs.scan_markers(c.model, c.X, c.X[["marker"]].add_suffix("2") ** 2, c.y)
    return table["p_value"]


# Each gives numbers, which must be finite.
USES = {
    "risk": lambda c: sknccs.predict_cumulative_risk(c.fitted, c.X, TIME),
    "interval": lambda c: sknccs.predict_risk_interval(c.fitted, c.X[:3], TIME),
    "out of fold": lambda c: sknccs.cross_val_predict_risk(c.model, *c.data, TIME, cv=2),
    "incremental value": report,
    "comparison": comparison,
    "perturb": perturbed,
    "goodness of fit": lambda c: sknccs.gronnesby_borgan_test(c.model, *c.data).p_value,
    "proportional hazards": lambda c: sknccs.proportional_hazards_test(c.model, *c.data).to_frame(),
    "scan": scan,
    "association": association,
    "standardized risk": standardized,
    "concordance": lambda c: c.score(metrics.make_concordance_scorer()),
    "auc": lambda c: c.score(metrics.make_auc_scorer(TIME)),
    "brier": lambda c: c.score(metrics.make_brier_scorer(TIME)),
    "nri": lambda c: c.score(metrics.make_nri_scorer(TIME, reference=reference)),
    "likelihood": lambda c: c.score(metrics.make_log_likelihood_scorer()),
    "roc plot": lambda c: c.show(plotting.ROCCurveDisplay, *c.data, TIME),
    "calibration plot": lambda c: c.show(plotting.CalibrationDisplay, *c.data, TIME, n_groups=2),
    "decision plot": lambda c: c.show(plotting.DecisionCurveDisplay, *c.data, TIME),
    "reclassification plot": lambda c: c.show(
        plotting.ReclassificationDisplay, *c.data, TIME, reference=reference
    ),
    "risk plot": lambda c: c.show(plotting.RiskCurveDisplay, c.X[:1], [TIME]),
    "forest plot": lambda c: c.show(plotting.HazardRatioDisplay),
    "dose-response plot": lambda c: c.show(plotting.DoseResponseDisplay, c.X, "marker"),
}

LEARNERS = {"forest", "boosting", "classifier"}
FIXED = {"frozen", "equation"}
COMPETING = {"competing", "competing pair"}
WITH_GAPS = {"full likelihood", "imputed", "imputed conditional"}
TESTS = {"goodness of fit", "proportional hazards", "scan"}
# The models, the uses that refuse them, and a part of the reason given.
REFUSALS = [
    ({"ridge", "tuned"}, {"interval", "association", *TESTS}, "penalised"),
    ({"formula", "imputed"}, {"association"}, "the table writes its own"),
    ({"full likelihood", "horizon", *LEARNERS, *FIXED}, {"association"}, "fitted with a formula"),
    ({"pipeline"}, {"association"}, "Pass a table with names"),
    ({"horizon", *LEARNERS, *FIXED, *COMPETING}, TESTS, "`estimator` must be"),
    (WITH_GAPS, {"proportional hazards", "scan"}, "`estimator` must be"),
    ({"pipeline", "search", "pair"}, {"scan"}, "give it a `formula`"),
    (
        {"horizon", "classifier", "forest", "equation"},
        {"likelihood"},
        "needs a proportional hazards model",
    ),
    ({*LEARNERS, "equation"}, {"interval"}, "no formula for the variance"),
    ({*LEARNERS, "equation"}, {"forest plot", "dose-response plot"}, "has no `"),
    ({"equation"}, {"concordance"}, "no score"),
]


@cache
def case(name):
    return Case(name)


@pytest.fixture(autouse=True)
def _clear_axes():
    yield
    if axes.cache_info().currsize and axes().has_data():
        axes.cache_clear()


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("name", MODELS)
def test_a_pair_works_or_refuses_with_its_reason(name, use):
    reasons = [reason for models, uses, reason in REFUSALS if name in models and use in uses]
    if reasons:
        with pytest.raises((TypeError, ValueError), match=reasons[0]):
            USES[use](case(name))
    else:
        assert np.isfinite(np.asarray(USES[use](case(name)), dtype=float)).all()


@pytest.mark.parametrize("name", sorted(set(MODELS) - {"equation"}))
def test_score_is_the_concordance(name):
    c = case(name)
    assert c.fitted.score(*c.data) == pytest.approx(USES["concordance"](c))


def test_every_public_model_is_listed():
    listed = {type(part) for name in MODELS for part in (case(name).model, case(name).fitted)}
    public = [getattr(sknccs.models, name) for name in sknccs.models.__all__]
    assert {kind for kind in public if hasattr(kind, "predict_cumulative_risk")} <= listed
