"""
Which model predicts best?
==========================

``GridSearchCV`` works as it is on a sampled study. The design is inside ``y``, so every fit and
every score is weighted back to the cohort. Here it compares two sets of columns, each with linear
terms and with splines.
"""

# %%
import matplotlib.pyplot as plt
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import SplineTransformer

from sknccs import DesignKFold, IPWCoxRegressor, IPWTransformer, NCCSampler, predict_cumulative_risk
from sknccs.datasets import load_flchain
from sknccs.metrics import make_brier_scorer, make_concordance_scorer

cohort, y = load_flchain()
X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)

# The wrapper puts the knots at the quantiles of the cohort, not of the sample.
splines = IPWTransformer(SplineTransformer(n_knots=4, knots="quantile", include_bias=False))
candidates = {
    f"{name}, {form}": make_column_transformer((step, columns), ("passthrough", ["sex"]))
    for name, columns in [("age and sex", ["age"]), ("with kappa", ["age", "log_kappa"])]
    for form, step in [("linear", "passthrough"), ("splines", splines)]
}
# A light ridge steadies the outermost splines, whose coefficients rest on a few people.
search = GridSearchCV(
    Pipeline([("columns", "passthrough"), ("model", IPWCoxRegressor(alpha=0.1))]),
    {"columns": list(candidates.values())},
    scoring={"c": make_concordance_scorer(), "brier": make_brier_scorer(10)},
    refit="c",
    cv=DesignKFold(5),
).fit(X, y_ncc)

results = pd.DataFrame(search.cv_results_, index=list(candidates))
print(results[["mean_test_c", "mean_test_brier"]].round(4))

# %%
# Scorers are greater for better models, hence the Brier score's minus sign. Folds differ more than
# models do, so compare models within each fold. The marker helps; the splines hardly do.
folds = results.filter(regex=r"split\d+_test_c$")
gain = folds - folds.iloc[0]

fig, ax = plt.subplots(figsize=(6.4, 3), layout="constrained")
ax.axvline(0, color="0.8")
for name, values in gain.iterrows():
    dots = ax.plot(values, [name] * len(values), "o", color="C0", alpha=0.4)
    mean = ax.plot(values.mean(), name, "|", color="black", markersize=18, markeredgewidth=2)
ax.legend(dots + mean, ["One fold", "Mean"], markerscale=0.8)
ax.set(xlabel="Gain in C-index over the first model", ylim=(3.5, -0.5))
plt.show()

# %%
# The search has refitted the winner on the whole sample.
print(results.index[search.best_index_])
print(predict_cumulative_risk(search, cohort.iloc[[500, 3000, 7000]], times=10).round(3))
