"""
Which model predicts best?
==========================

``compare_models`` scores any number of models on the same folds, weighted back to the cohort. Here
a published score, which is made up for the example, meets models with and without light chains.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np

from sknccs import NCCSampler, compare_models
from sknccs.datasets import load_flchain

cohort, y = load_flchain()
cohort["score"] = 0.09 * (cohort["age"] - 65) + 0.2 * cohort["sex"]
X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)


def published(X, times):
    return 1 - np.exp(-0.004 * np.outer(np.exp(X["score"]), times))


# %%
# An ``offset`` keeps the score's own coefficients. Alone, it only fits a new baseline; further
# terms update the score.
models = {
    "published": published,
    "new baseline": "offset(score)",
    "updated": "offset(score) + log_kappa + log_lambda",
    "refitted": "spline(age) + sex + log_kappa + log_lambda",
}
comparison = compare_models(models, X, y_ncc, times=[5, 10])
print(comparison)

# %%
# The new baseline mends the overall level of risk, but not the slope or the ranks. The light chains
# improve both.
comparison.plot()
plt.show()
