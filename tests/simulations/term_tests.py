"""Size and power of the tests of trend and non-linearity, and coverage of `hazard_ratio`."""

import warnings

import numpy as np
import pandas as pd
from _runner import arguments, print_table, repeat

import sknccs

# People, controls for each case, whether they are matched, and whether the marker is skewed and
# the time scale is age. About 6% have the event.
SETTINGS = {
    "unmatched": (4000, 2, False, False),
    "matched": (4000, 2, True, False),
    "small-skewed-matched-age": (1600, 1, True, True),
}
# The effects on the log hazard of two markers, one tested for a trend and one for non-linearity.
TRUTHS = {
    False: (lambda u: 0 * u, lambda x: 0.3 * x),
    True: (lambda u: 0.4 * u.clip(max=3), lambda x: 0.8 * np.abs(x - 0.3).clip(max=2)),
}
FORMULA = "quantiles(u) + spline(x) + sex + age"
TESTS = {
    "trend": "quantiles(u): trend",
    "quartiles": "quantiles(u)",
    "non-linear": "spline(x): non-linear",
}


def draw(rng, effects, n, n_controls, matched, awkward):
    sex, age = rng.integers(2, size=n), rng.uniform(50, 70, n)
    markers = 0.3 * sex + 0.02 * (age - 60) + rng.normal(size=(2, n))
    u, x = (np.exp(0.6 * markers) - 1.3) / 0.9 if awkward else markers
    score = effects[0](u) + effects[1](x) + 0.4 * sex + (0 if awkward else 0.04 * (age - 60))
    time = rng.exponential(170 * np.exp(score).mean() / np.exp(score))
    censoring, entry = rng.uniform(6, 15, n), age if awkward else None
    exit_ = np.minimum(time, censoring) + (age if awkward else 0)
    y = sknccs.make_outcome(time < censoring, exit_, entry=entry)
    sampler = sknccs.NCCSampler(n_controls, match="sex" if matched else None, random_state=rng)
    return sampler.fit_resample(pd.DataFrame({"u": u, "x": x, "sex": sex, "age": age}), y)


def study(seed, setting, departs):
    X, y = draw(np.random.default_rng([seed, departs]), TRUTHS[departs], *SETTINGS[setting])
    row = {}
    for kind in (sknccs.IPWCoxRegressor, sknccs.LangholzBorgan):
        name = kind.__name__
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                model = kind(formula=FORMULA).fit(X, y)
            except ValueError:
                continue  # shows as fewer studies
            p_values = model.test_terms()["p_value"]
            _, lower, upper = model.hazard_ratio({"x": 1.5}, {"x": 0}).iloc[0]
        row |= {(name, test): p_values[term] < 0.05 for test, term in TESTS.items()}
        row[name, "warned"] = bool(caught)
        if not departs:
            row[name, "ratio covered"] = lower <= np.exp(TRUTHS[False][1](1.5)) <= upper
    return row


def main():
    options = arguments(__doc__, 2000, SETTINGS)
    for departs, n in ((False, options.cohorts), (True, max(options.cohorts // 10, 1))):
        options.cohorts = n
        for setting in options.only:
            rows = pd.DataFrame(repeat(study, options, setting, departs), dtype=float)
            rows.columns = pd.MultiIndex.from_tuples(rows.columns, names=["model", None])
            table = (100 * rows.mean()).unstack().assign(studies=rows.count().unstack().min(axis=1))
            truth = "a clear departure" if departs else "a true model"
            print_table(table, f"{setting}, {truth}: rejections at the 5% level, %", digits=1)


if __name__ == "__main__":
    main()
