"""
Does a biomarker improve prediction?
====================================

Age and sex predict death from circulatory disease. Do serum free light chains add to them? We ask a
nested case-control study of the light chain cohort, with two controls for each death.
"""

# %%
import matplotlib.pyplot as plt

from sknccs import NCCSampler, incremental_value
from sknccs.datasets import load_flchain

base, markers = ["age", "sex"], ["log_kappa", "log_lambda"]
cohort, y = load_flchain()
design = NCCSampler(n_controls=2, match="sex", random_state=0).fit(cohort, y).design_
X, y_ncc = design.align(cohort[base + markers])

# %%
# Both models are scored out of fold. The old often die of something else, which is censoring here;
# the report allows for its link with risk. For a paper, keep the default of 500 replicates.
report = incremental_value(
    base,
    base + markers,
    X,
    y_ncc,
    time=10,
    cutoffs=(0.05, 0.20),
    cv=3,
    n_resamples=50,
    random_state=0,
    progress=False,
)
print(report)

# %%
# The score test answers the question: the light chains carry information. The other measures say
# how much, and it is modest, since age alone ranks these people well. These are the risks if
# nobody died of anything else; the example on competing risks counts those deaths.
#
# ``report.to_html("report.html")`` saves the tables and the figure as one page.
report.plot()
plt.show()
