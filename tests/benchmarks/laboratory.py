"""The laboratory's transformers on 3,000 markers, against a weighted scan of the same markers."""

from _common import cpu_seconds  # isort: skip

import numpy as np
import pandas as pd

import sknccs

N_MARKERS = 3000


def main():
    cohort, y = sknccs.datasets.make_salim_cohort(random_state=0)
    X, y = sknccs.NCCSampler(2, random_state=0).fit_resample(cohort[["age", "sex"]], y)
    rng = np.random.default_rng(0)
    plate = rng.integers(len(X) // 90, size=len(X))
    logs = rng.normal(size=(len(X), N_MARKERS)) + rng.normal(0, 0.5, (len(X), N_MARKERS))[plate]
    markers = pd.DataFrame(logs, X.index).add_prefix("m")
    results = np.exp(markers).round(2).clip(lower=0.4)
    text = results.astype(str).mask(results <= 0.4, "<0.4")
    gaps = markers.mask(rng.random(markers.shape) < 0.02)
    corrector = sknccs.BatchCorrector("plate", markers.columns)
    imputer = sknccs.DetectionLimitImputer(markers.columns, limits=0.4)
    scan, _ = cpu_seconds(sknccs.scan_markers, sknccs.IPWCoxRegressor(), X, markers, y)
    print(f"{len(X):,} people, {N_MARKERS:,} markers. A weighted scan takes {scan:.1f} s.")
    for name, step, table in [
        ("BatchCorrector", corrector, X.assign(plate=plate).join(markers)),
        ("BatchCorrector, 2% missing", corrector, X.assign(plate=plate).join(gaps)),
        ("DetectionLimitImputer, numbers", imputer, X.join(results)),
        ("DetectionLimitImputer, text", imputer, X.join(text)),
    ]:
        seconds, _ = cpu_seconds(step.fit_transform, table, y)
        print(f"{name}: {seconds:.1f} s, {seconds / scan:.2f} of the scan")


if __name__ == "__main__":
    main()
