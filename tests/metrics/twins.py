"""Small awkward data sets, and the metrics written as slow loops."""

from dataclasses import dataclass

import numpy as np

from sknccs import make_outcome, metrics


@dataclass
class Data:
    entry: np.ndarray | None
    time: np.ndarray
    cause: np.ndarray
    weight: np.ndarray
    base: np.ndarray
    risk: np.ndarray
    stratum: np.ndarray

    @property
    def y(self):
        return make_outcome(self.cause, self.time, self.entry)

    @property
    def duration(self):
        return self.time if self.entry is None else self.time - self.entry

    def take(self, rows):
        return Data(*(None if v is None else v[rows] for v in vars(self).values()))


def draw(seed, *, n=70, delayed=False, n_causes=1, tied=True):
    """Whole-number weights, some 0; with `tied`, whole-number times and few distinct risks."""
    rng = np.random.default_rng(seed)
    if tied:
        risk, base = rng.integers(1, 13, (2, n)) / 20
        duration = rng.integers(1, 13, n).astype(float)
    else:
        risk, base = rng.uniform(0.01, 0.6, (2, n))
        duration = rng.uniform(0, 12, n)
    cause = (rng.random(n) < 0.3 + risk / 2) * rng.integers(1, n_causes + 1, n)
    weight = rng.integers(0, 5, n).astype(float)
    entry = rng.integers(0, 4, n).astype(float) if delayed else None
    time = duration + entry if delayed else duration
    return Data(entry, time, cause, weight, base, risk, rng.integers(0, 3, n))


def followed(time, cause, weight, t, *, before, entry=None):
    """The Kaplan-Meier curve of censoring at t or just before it; events leave first."""
    entered = np.full(len(time), -np.inf) if entry is None else entry
    chance = 1.0
    for s in np.unique(time[(cause == 0) & (weight > 0)]):
        if s < t or (s == t and not before):
            lost = weight[(time == s) & (cause == 0)].sum()
            chance *= 1 - lost / (lost + weight[(entered < s) & (time > s)].sum())
    return chance


def status(d, t, cause=1):
    """Who has the event by t, and the double weights."""
    double = np.zeros(len(d.time))
    for i, (own, why) in enumerate(zip(d.duration, d.cause, strict=True)):
        if d.weight[i] and own > t:
            double[i] = d.weight[i] / followed(d.duration, d.cause, d.weight, t, before=False)
        elif d.weight[i] and why:
            double[i] = d.weight[i] / followed(d.duration, d.cause, d.weight, own, before=True)
    return (d.duration <= t) & (d.cause == cause), double


def auc(event, double, risk):
    pairs = np.outer(double * event, double * ~event)
    return np.average((1 + np.sign(risk[:, None] - risk)) / 2, weights=pairs)


def concordance(d, *, tau=np.inf, uno=False, strata=False, cause=1):
    entry = np.full(len(d.time), -np.inf) if d.entry is None else d.entry

    def uncensored(t):
        return followed(d.time, d.cause, d.weight, t, before=True, entry=d.entry)

    def observable(t):
        if d.entry is None:
            return uncensored(t)
        at_risk = lambda s: d.weight[(entry < s) & (s <= d.time)].sum()  # noqa: E731
        ends = (d.cause > 0) & (d.weight > 0)
        earlier = np.unique(d.time[ends & (d.time < t)])
        falls = [1 - d.weight[ends & (d.time == s)].sum() / at_risk(s) for s in earlier]
        return at_risk(t) / np.prod(falls)

    counted = np.flatnonzero(d.weight)
    chance = {t: observable(t) for t in set(d.time[counted][d.cause[counted] > 0])}
    right = total = 0.0
    for i in counted[(d.cause[counted] == cause) & (d.time[counted] <= tau)]:
        t = d.time[i]
        own = d.weight[i] / (uncensored(t) ** 2 if uno else 1)
        for j in counted:
            if strata and d.stratum[i] != d.stratum[j]:
                continue
            if entry[j] < t <= d.time[j] and not (d.time[j] == t and d.cause[j] == cause):
                pair = own * d.weight[j]
            elif d.time[j] < t and d.cause[j] not in (0, cause):
                pair = own * d.weight[j] * chance[t] / chance[d.time[j]]
            else:
                continue
            total += pair
            right += pair * (1 + np.sign(d.risk[i] - d.risk[j])) / 2
    return right / total


def every_metric(y, base, risk, time, *, tau=None, **options):
    """One flat dict of numbers from all of the metrics."""
    m = metrics
    nri = m.net_reclassification_improvement(y, base, risk, time, **options)
    continuous = m.net_reclassification_improvement(y, base, risk, time, cutoffs=None, **options)
    accuracy = m.threshold_accuracy(y, risk, time, threshold=0.2, **options)
    table = m.calibration_table(y, risk, time, n_groups=2, **options)
    return {
        "harrell": m.weighted_concordance_index(y, risk, tau=tau, **options),
        "uno": m.weighted_concordance_index(y, risk, tau=tau, method="uno", **options),
        "auc": m.time_dependent_auc(y, risk, time, **options),
        "brier": m.brier_score(y, risk, time, **options),
        "nri": nri.total,
        "continuous nri": continuous.total,
        "idi": m.integrated_discrimination_improvement(y, base, risk, time, **options),
        "ratio": m.observed_expected_ratio(y, risk, time, **options),
        "slope": m.calibration_slope(y, risk, time, **options),
        "benefit": m.net_benefit(y, risk, time, thresholds=0.2, **options)["model"].item(),
        "observed": table["observed"].iloc[-1],
        "predicted": table["predicted"].iloc[-1],
        **{name: getattr(accuracy, name) for name in ("tpr", "fpr", "ppv", "npv")},
    }
