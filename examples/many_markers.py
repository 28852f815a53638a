"""
Which of many markers matter?
=============================

We hide one real marker, the kappa light chain, among 40 columns of noise. The elastic net selects
among the markers, while age and sex stay in the model unpenalised.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV

from sknccs import DesignKFold, IPWCoxRegressor, NCCSampler
from sknccs.datasets import load_flchain

cohort, y = load_flchain()
sample, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)

noise = np.random.default_rng(0).normal(size=(len(sample), 40))
markers = pd.DataFrame(noise, index=sample.index).add_prefix("noise_")
markers["log_kappa"] = sample["log_kappa"]
# The penalty acts on the coefficients as they are, so the markers need a common scale.
markers = (markers - markers.mean()) / markers.std()
X = sample[["age", "sex"]].join(markers)

# %%
# A dict gives each named column its penalty, and leaves the others alone.
strengths = np.geomspace(3, 1000, 9)
penalties = [dict.fromkeys(markers, strength) for strength in strengths]
search = GridSearchCV(IPWCoxRegressor(l1_ratio=0.9), {"alpha": penalties}, cv=DesignKFold(3))
search.fit(X, y_ncc)

coefficients = search.best_estimator_.summary()["coefficient"]
print(coefficients[coefficients != 0].round(3).to_string())

# %%
# The real marker outlasts the noise. These coefficients are shrunken and were selected, so
# ``summary`` gives them no p-values. The best C-index of a search is optimistic too: for an honest
# one, cross-validate the whole search.
path = pd.DataFrame(
    [IPWCoxRegressor(alpha=alpha, l1_ratio=0.9).fit(X, y_ncc).coef_ for alpha in penalties],
    index=strengths,
    columns=X.columns,
)
fig, (top, bottom) = plt.subplots(2, figsize=(6.4, 5), sharex=True, layout="constrained")
noise_lines = top.plot(path.filter(like="noise"), color="0.75", linewidth=0.8)
real_line = top.plot(path["log_kappa"], linewidth=2)
top.legend(real_line + noise_lines[:1], ["Kappa light chain", "Noise"])
top.set(ylabel="Log hazard ratio per SD", xscale="log")
bottom.plot(strengths, search.cv_results_["mean_test_score"], "o-", color="black")
bottom.set(xlabel="Penalty (alpha); the dotted line is the best", ylabel="Cross-validated C-index")
for ax in (top, bottom):
    ax.axvline(strengths[search.best_index_], color="black", linestyle=":")
plt.show()
