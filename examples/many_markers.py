"""
Which of many markers matter?
=============================

We hide the two real light chains among 60 columns of skewed noise. A scan tests each marker on its
own, and the elastic net then selects among them jointly. Both adjust for age and sex.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sknccs import DesignKFold, IPWCoxRegressor, IPWTransformer, NCCSampler, scan_markers
from sknccs.datasets import load_flchain
from sknccs.metrics import make_log_likelihood_scorer
from sknccs.plotting import VolcanoDisplay

cohort, y = load_flchain()
sample, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)

noise = np.random.default_rng(0).lognormal(sigma=0.5, size=(len(sample), 60))
markers = pd.DataFrame(noise, index=sample.index).add_prefix("noise_")
markers = markers.join(sample[["log_kappa", "log_lambda"]])

# %%
# Each row is one fit, with the hazard ratio per standard deviation in the cohort. The q-value
# allows for the number of markers.
scan = scan_markers(IPWCoxRegressor(), sample[["age", "sex"]], markers, y_ncc)
print(scan.nsmallest(4, "p_value")[["hazard_ratio", "lower", "upper", "q_value"]].round(3))
VolcanoDisplay(scan).plot()
plt.show()

# %%
# The penalty acts on the coefficients as they are, so the columns need a common scale: the
# cohort's standard deviations. A dict gives each named column its penalty, and leaves the others
# alone. Tune by the likelihood: the C-index ignores the size of the coefficients, so it cannot
# tell when a penalty has ruined the risks. The search gets every marker, since choosing some by
# the scan first would leak the held-out rows into it.
X = sample[["age", "sex"]].join(markers)
scaler = IPWTransformer(StandardScaler()).set_output(transform="pandas")
model = Pipeline([("scale", scaler), ("cox", IPWCoxRegressor(l1_ratio=0.9))])
strengths = np.geomspace(10, 1000, 7)
penalties = [dict.fromkeys(markers, strength) for strength in strengths]
search = GridSearchCV(
    model, {"cox__alpha": penalties}, scoring=make_log_likelihood_scorer(), cv=DesignKFold(3)
)
search.fit(X, y_ncc)

coefficients = search.best_estimator_["cox"].summary()["coefficient"]
print(coefficients[coefficients != 0].round(3).to_string())

# %%
# The real markers outlast the noise. These coefficients are shrunken and were selected, so
# ``summary`` gives them no p-values. The best score of a search is optimistic too: for an honest
# one, cross-validate the whole search.
path = pd.DataFrame(
    [model.set_params(cox__alpha=alpha).fit(X, y_ncc)["cox"].coef_ for alpha in penalties],
    index=strengths,
    columns=X.columns,
)
fig, (top, bottom) = plt.subplots(2, figsize=(6.4, 5), sharex=True, layout="constrained")
noise_lines = top.plot(path.filter(like="noise"), color="0.75", linewidth=0.8)
real_lines = top.plot(path[["log_kappa", "log_lambda"]], linewidth=2)
top.legend(real_lines + noise_lines[:1], ["Kappa light chain", "Lambda light chain", "Noise"])
top.set(ylabel="Log hazard ratio per SD", xscale="log")
bottom.plot(strengths, search.cv_results_["mean_test_score"], "o-", color="black")
bottom.set(xlabel="Penalty (alpha); the dotted line is the best", ylabel="Held-out log likelihood")
for ax in (top, bottom):
    ax.axvline(strengths[search.best_index_], color="black", linestyle=":")
plt.show()
