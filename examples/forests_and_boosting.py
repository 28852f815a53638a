"""
Can forests and boosting give the cohort's risks?
=================================================

A third of a case-control sample may be cases, and a model that is not told so predicts far too many
events. ``IPWEstimator`` gives scikit-survival's models the design's weights, and recalibrates their
risks out of fold.
"""

# %%
# We sample from one half of the cohort, and test on all of the other half.
import matplotlib.pyplot as plt
from sklearn.model_selection import train_test_split
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest

from sknccs import IPWEstimator, NCCSampler, make_outcome, metrics, predict_cumulative_risk
from sknccs.datasets import load_flchain
from sknccs.plotting import CalibrationDisplay

cohort, y = load_flchain()
train, test, y_train, y_test = train_test_split(cohort, y, test_size=0.5, random_state=0)
X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(train, y_train)

# %%
# The ensembles are small, to be quick. The last model gets the sample with its design removed.
forest = RandomSurvivalForest(20, min_samples_leaf=15, max_samples=1.0, random_state=0)
boosting = GradientBoostingSurvivalAnalysis(
    n_estimators=20, learning_rate=0.2, min_samples_leaf=30, random_state=0
)
models = {
    "Forest": IPWEstimator(forest, cv=3).fit(X, y_ncc),
    "Boosting": IPWEstimator(boosting, cv=3).fit(X, y_ncc),
    "Forest, no weights": forest.fit(X, make_outcome(y_ncc["event"], y_ncc["time"])),
}

# %%
# All three rank people about equally well. Only the weighted ones get the mean risk right.
# Recalibration does not mend the shape of a curve, such as boosting's here, so always look at it.
fig, ax = plt.subplots(figsize=(5.5, 5.5), layout="constrained")
censoring = {"censoring_covariates": test[["age"]]}
ratios = {}
for name, model in models.items():
    risk = predict_cumulative_risk(model, test, times=10)
    ratios[name] = metrics.observed_expected_ratio(y_test, risk, 10, **censoring)
    c_index = metrics.weighted_concordance_index(y_test, risk)
    print(f"{name:19} C {c_index:.3f}, observed over expected {ratios[name]:.2f}")
    CalibrationDisplay.from_predictions(y_test, risk, 10, n_groups=5, name=name, ax=ax, **censoring)
plt.show()
