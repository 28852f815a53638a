"""The time of each step, over its time in an earlier release.

    git worktree add ../earlier <commit>
    python tests/benchmarks/release.py ../earlier

The two take turns, each in a process of its own. No step should be over a tenth slower.
"""

from _common import cpu_seconds, duration, print_table  # isort: skip

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scale import SETTINGS, analyse, keeping_least, make_cohort

import sknccs

LIMIT = 1.1


def other_steps(cohort, y, run):
    """The steps that `scale.py` leaves out."""
    run("`make_outcome`", sknccs.make_outcome, y["event"].copy(), y["time"].copy())
    design = sknccs.NCCSampler(2, match="sex", random_state=0).fit(cohort, y).design_
    run("`from_sets`", partial(sknccs.NCCDesign.from_sets, match="sex"), cohort, y, design.sets)
    run("`reweight`", lambda: design.reweight("gam").weights)
    run("`calibrate`", lambda: design.calibrate(cohort).weights)
    with tempfile.TemporaryDirectory() as folder:
        run("`save`", design.save, Path(folder, "study.ncc"))
        run("`load_design`", sknccs.load_design, Path(folder, "study.ncc"))

    X, y_ncc = design.align(cohort)
    cox = sknccs.IPWCoxRegressor().fit(X, y_ncc)
    run("risks for the cohort", cox.predict_cumulative_risk, cohort, 10)
    run("risk intervals for the sample", cox.predict_risk_interval, X, 10)
    run("lasso", sknccs.IPWCoxRegressor(alpha=5, l1_ratio=1).fit, X, y_ncc)
    run("`TimeSpecificGLM` with SEs", lambda: sknccs.TimeSpecificGLM(10).fit(X, y_ncc).summary())
    perturb = partial(sknccs.perturb, n_resamples=20, random_state=0)
    run("20 perturbations", perturb, sknccs.IPWCoxRegressor(), X, y_ncc)

    base, extended = list(X)[:-1], list(X)
    report = partial(sknccs.incremental_value, time=10, n_resamples=20, random_state=0)
    run("`incremental_value`, 20 replicates", report, base, extended, X, y_ncc)
    run("`validate`", sknccs.validate, y_ncc, cox.predict_cumulative_risk(X, 10), 10)
    run("`cumulative_incidence`", partial(sknccs.cumulative_incidence, times=[5, 10]), y_ncc)
    markers = np.random.default_rng(0).lognormal(size=(len(X), 30))
    markers = pd.DataFrame(markers, X.index).add_prefix("marker")
    for model in (sknccs.IPWCoxRegressor(), sknccs.LangholzBorgan()):
        run(f"scan of 30 markers, `{model}`", sknccs.scan_markers, model, X, markers, y_ncc)
    spline = sknccs.IPWCoxRegressor(formula="sex + spline(age) + quantiles(sbp)")
    run("a formula with its tests", lambda: spline.fit(X, y_ncc).test_terms())

    gaps = X.assign(hdl=X["hdl"].mask(np.arange(len(X)) % 3 == 0))
    imputed = sknccs.MultipleImputation(sknccs.IPWCoxRegressor(), n_imputations=2, random_state=0)
    run("two imputations with SEs", lambda: imputed.fit(gaps, y_ncc).summary())
    whole = cohort.assign(hdl=X["hdl"]), sknccs.full_cohort(y)
    run("`FullLikelihoodCox` with SEs", lambda: sknccs.FullLikelihoodCox().fit(*whole).summary())

    sampler = sknccs.CaseCohortSampler(0.06, random_state=0)
    sample = run("draw a subcohort, and align", sampler.fit_resample, cohort, y)
    run("`CaseCohortCox` with SEs", lambda: sknccs.CaseCohortCox().fit(*sample).summary())


def measure(setting, size, repeats):
    warnings.simplefilter("ignore", sknccs.SknccsWarning)
    cohort, y = make_cohort(size, setting)
    seconds = {}
    run = keeping_least(seconds, cpu_seconds)
    for _ in range(repeats):
        analyse(cohort, y, setting, run)
        if setting == "plain":
            other_steps(cohort, y, run)
    return seconds


def measured_in(checkout):
    command = [sys.executable, __file__, *sys.argv[1:], "--measure"]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--setting", choices=list(SETTINGS), default="plain")
    parser.add_argument("--size", type=int, default=50_000)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=5, help="in each turn")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.setting, options.size, options.repeats)))
        return

    checkouts = [options.earlier, Path(__file__).parents[2]]
    turns = [[measured_in(checkout) for checkout in checkouts] for _ in range(options.turns)]
    rows = []
    for step in turns[0][0]:
        before, now = (min(turn[side][step] for turn in turns) for side in (0, 1))
        ratio = f"**{now / before:.2f}**" if now > LIMIT * before else f"{now / before:.2f}"
        rows.append([step, duration(before), duration(now), ratio])
    title = f"{options.size:,} people, {options.setting} (bold is over {LIMIT})"
    print_table(title, ["step", "earlier", "now", "ratio"], rows)


if __name__ == "__main__":
    main()
