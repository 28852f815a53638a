"""Record what a release draws, predicts and exports: ``python -m tests.releases.record``.

The files stand for scripts and equations that users keep, so those of a released version are never
rewritten. This script writes a folder for the installed version only if there is none.
"""

import importlib
import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sknccs
from sknccs import CaseCohortSampler, IPWCoxRegressor, LangholzBorgan, NCCSampler, make_outcome

FOLDER = Path(__file__).parent
MODULES = [
    "",
    ".analysis",
    ".datasets",
    ".design",
    ".evaluation",
    ".exceptions",
    ".metrics",
    ".models",
    ".outcome",
    ".plotting",
    ".sampling",
]
SAMPLERS = {
    "unmatched": NCCSampler(1, random_state=0),
    "exact": NCCSampler(3, match=["sex", "smoking"], random_state=1),
    "one_caliper": NCCSampler(2, match="sex", caliper={"born": 2}, random_state=2),
    "two_calipers": NCCSampler(2, caliper={"born": 3, "enrolled": 1}, random_state=3),
    "tight_calipers": NCCSampler(4, caliper={"born": 0.5, "enrolled": 0.2}, random_state=4),
    "tied_excluded": NCCSampler(2, tied_cases="exclude", random_state=5),
    "some_events": NCCSampler(2, case_fraction=0.5, case_strata="sex", random_state=6),
    "one_cause": NCCSampler(2, cause=1, random_state=7),
    "never_reused": NCCSampler(3, match="sex", reuse_controls=False, random_state=10),
    "never_reused_caliper": NCCSampler(
        2, caliper={"born": 2}, reuse_controls=False, random_state=11
    ),
    "never_cases": NCCSampler(2, later_cases="exclude", entry_ties="include", random_state=12),
    "counter_matched": NCCSampler(2, match="sex", counter_match="smoking", random_state=13),
    "subcohort": CaseCohortSampler(150, random_state=8),
    "stratified_subcohort": CaseCohortSampler(
        0.1, strata="smoking", allocation="cases", random_state=9
    ),
}


def cohort():
    """A table, and its outcome on the scale of age, with ties and two causes."""
    rng, n = np.random.RandomState(0), 2000
    table = pd.DataFrame(
        {
            "sex": rng.choice(["female", "male"], n),
            "smoking": rng.choice(["never", "former", "current"], n),
            "born": rng.uniform(1930, 1950, n).round(2),
            "enrolled": rng.uniform(1995, 2000, n).round(2),
            "marker": rng.normal(size=n).round(3),
        }
    )
    onset, leaves = 0.1 + rng.exponential(200 * np.exp(-0.6 * table.marker)), rng.uniform(5, 15, n)
    entry = (table.enrolled - table.born).round(1)
    cause = (onset < leaves) * rng.choice([1, 1, 1, 2], n)
    return table, make_outcome(cause, (entry + np.minimum(onset, leaves)).round(1), entry)


def drawn(name):
    """The members of each set in order, or the subcohort."""
    with warnings.catch_warnings(action="ignore", category=sknccs.DesignWarning):
        design = SAMPLERS[name].fit(*cohort()).design_
    return (design.sets["subject"] if hasattr(design, "sets") else design.subcohort).tolist()


def equation_risks(equation):
    table = cohort()[0][["sex", "smoking", "marker"]].head(12)
    return equation.predict_cumulative_risk(table, [5, 10], start=60).tolist()


def public_signatures():
    """The parameters of each public function, class and method, by its dotted name."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"sknccs{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            members = {"": value}
            if inspect.isclass(value):
                own = [vars(k) for k in value.__mro__ if k.__module__.startswith("sknccs")]
                names = {key for keys in own for key in keys if not key.startswith(("_", "set_"))}
                members |= {f".{key}": getattr(value, key) for key in sorted(names)}
            for key, member in members.items():
                found[f"{module.__name__}.{name}{key}"] = parameters_of(member)
    return found


def parameters_of(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        p.name + "=" * (p.kind is p.KEYWORD_ONLY)
        for p in parameters
        if not p.name.startswith("_") and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def main():
    folder = FOLDER / sknccs.__version__
    folder.mkdir()
    table, y = cohort()
    y = make_outcome(y["event"], y["time"], y["entry"])
    design = NCCSampler(2, match="sex", random_state=0).fit(table, y).design_
    sample, risks = design.align(table[["sex", "smoking", "marker"]]), {}
    models = {
        "weighted": IPWCoxRegressor(),
        "conditional": LangholzBorgan(),
        "formula": IPWCoxRegressor(formula="spline(marker) * sex + smoking"),
    }
    models["offset"] = IPWCoxRegressor(formula="offset(0.5 * marker) + smoking")
    models["competing"] = sknccs.CompetingRisks(IPWCoxRegressor())
    competing = design.with_outcome(cohort()[1]).align(table[["sex", "smoking", "marker"]])
    for name, model in models.items():
        model.fit(*(competing if name == "competing" else sample))
        equation = model.to_risk_equation(range(55, 76, 5))
        (folder / f"{name}_equation.json").write_text(equation.to_json() + "\n")
        risks[name] = equation_risks(equation)
    records = {
        "risks": risks,
        "draws": {name: drawn(name) for name in SAMPLERS},
        "signatures": public_signatures(),
    }
    for name, record in records.items():
        (folder / f"{name}.json").write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
