"""
Which of many markers matter?
=============================

We hide the two real light chains among 200 columns of noise, and let 2% of the assays fail. A scan
tests each marker on its own. The lasso then builds one score from them all, and a last test asks
whether that score adds to age and sex.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

import sknccs
from sknccs.datasets import load_flchain
from sknccs.plotting import PenaltyPathDisplay, VolcanoDisplay

cohort, y = load_flchain()
sampler = sknccs.NCCSampler(n_controls=2, case_fraction=0.7, random_state=0)
sample, y_ncc = sampler.fit_resample(cohort, y)

rng = np.random.default_rng(0)
noise = pd.DataFrame(rng.normal(size=(len(sample), 200)), index=sample.index)
markers = noise.add_prefix("noise_").join(sample[["log_kappa", "log_lambda"]])
markers = markers.mask(rng.random(markers.shape) < 0.02)
known = ["age", "sex"]

# %%
# Each row is one fit, on the people who have that marker. Hazard ratios are per standard deviation
# in the cohort, and the q-value allows for the number of markers.
scan = sknccs.scan_markers(sknccs.IPWCoxRegressor(), sample[known], markers, y_ncc)
shown = ["hazard_ratio", "lower", "upper", "q_value", "n_measured"]
print(scan.nsmallest(4, "p_value")[shown].round(3))
VolcanoDisplay(scan).plot()
plt.show()

# %%
# A score needs every marker for everyone, so the few gaps are filled in. The model scales the
# columns and chooses its own penalty. It gets all the markers: choosing some by the scan first
# would leak the held-out rows into it.
X = sample[known].join(markers)
lasso = sknccs.IPWCoxRegressorCV(unpenalized=known, alphas=20)
model = make_pipeline(SimpleImputer(), lasso).set_output(transform="pandas").fit(X, y_ncc)
coefficients = lasso.summary()["coefficient"]
print(coefficients[coefficients != 0].round(3).to_string())
PenaltyPathDisplay.from_estimator(model, n_labels=4)
plt.show()

# %%
# The real markers outlast the noise. Their coefficients were shrunken and selected, so they have no
# p-values, and the best held-out score is optimistic. The report tunes the model anew in each of
# its folds, and tests the score on people who had no part in choosing it.
report = sknccs.incremental_value(known, model, X, y_ncc, time=10, refit=False, random_state=0)
print(report)
