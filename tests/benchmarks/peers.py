"""Time sknccs and its peers on the same data, in turns, and check that their answers agree.

    python tests/benchmarks/peers.py --survival VENV/bin/python --lifelines VENV/bin/python

A peer that is missing is skipped, with the reason. An answer that differs is an error.
"""

from _common import cpu_seconds, duration, print_table, print_versions  # isort: skip

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored

import sknccs
from sknccs import IPWCoxRegressor, LangholzBorgan, NCCDesign, NCCSampler, make_outcome
from sknccs.datasets import make_salim_cohort
from sknccs.metrics import make_auc_scorer, weighted_concordance_index

HERE = Path(__file__).resolve().parent
# R's clock ticks in milliseconds, so every reading is the mean of the calls that fill this time.
AT_LEAST = 0.05
LONG_READING = 1.5  # seconds; such a call is read only twice
N_MARKERS, N_LOOPED = 1000, 20  # a loop is timed on the first markers, and its time scaled up
CALIPERS = {
    "one caliper, age in whole years ±2": ({"age": 2}, 3),
    "one caliper, blood pressure ±5": ({"sbp": 5}, 3),
    "three calipers, those and cholesterol ±10": ({"age": 2, "sbp": 5, "cholesterol": 10}, 20),
}


class MissingPeerError(Exception):
    """The reason why a peer cannot run."""


class Worker:
    """A peer in a process of its own, which keeps the data loaded and times itself."""

    def __init__(self, command, stack):
        self.version, self._reason = None, None
        errors = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        self._errors, pipe = errors, subprocess.PIPE
        try:
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, text=True)
        except OSError as error:
            self._reason = f"{command[0]} cannot be run ({error.strerror})"
            return
        self._process = stack.enter_context(process)
        self.version = process.stdout.readline().strip()
        if not self.version:
            self._reason = self._last_error()

    def _last_error(self):
        self._process.wait()
        self._errors.seek(0)
        lines = self._errors.read().strip().splitlines() or ["it stopped without a message"]
        return next((line for line in reversed(lines) if "Error" in line), lines[-1])

    def read(self, task):
        if self._reason:
            raise MissingPeerError(self._reason)
        print(task, file=self._process.stdin, flush=True)
        line = self._process.stdout.readline().strip()
        if line.startswith("missing: "):
            raise MissingPeerError(line.removeprefix("missing: "))
        if not line:
            raise RuntimeError(f"{self.version} failed at {task!r}: {self._last_error()}")
        seconds, *answer = map(float, line.split())
        return seconds, answer

    def task(self, name):
        return partial(self.read, name)


def here(function, prepare=tuple):
    """A reading in this process, of ``function(*prepare())``. Only `function` is on the clock."""

    def read():
        seconds = []
        while sum(seconds) < AT_LEAST:
            spent, answer = cpu_seconds(function, *prepare())
            seconds.append(spent)
        return np.mean(seconds), answer

    return read


@dataclass
class Row:
    """Two readings, and the least that the second's time over the first's should be.

    With a `tolerance`, the answers must agree to that share of the largest number in them.
    """

    step: str
    ours: Callable
    peer: str
    theirs: Callable
    target: float | None = None
    tolerance: float | None = None


class Study:
    """Salim et al.'s cohort of 50,000, with two controls for each case, matched on sex."""

    def __init__(self):
        self.cohort, self.y = make_salim_cohort(50_000, random_state=0)
        self.design = self.draw()
        self.X, self.y_ncc = self.design.align(self.cohort)
        self.risk = IPWCoxRegressor().fit(self.X, self.y_ncc).predict(self.X)
        noise = np.random.default_rng(0).lognormal(size=(len(self.X), N_MARKERS))
        self.markers = pd.DataFrame(noise, self.X.index).add_prefix("marker")

    def draw(self, caliper=None):
        sampler = NCCSampler(2, match="sex", caliper=caliper, random_state=0)
        design = sampler.fit(self.cohort, self.y).design_
        assert design.weights.min() >= 1
        return design

    def fresh(self):
        """The same sample from a new design, which has nothing cached from an earlier call."""
        return self.draw().align(self.cohort)

    def write(self, folder):
        def with_outcome(X, y):
            return X.assign(time=y["time"], event=y["event"].astype(int))

        sets = self.design.sets[["set", "subject", "is_case"]].astype(int)
        tables = {
            "cohort": with_outcome(self.cohort, self.y),
            "sample": with_outcome(self.X, self.y_ncc).assign(
                weight=self.y_ncc["weight"], risk=self.risk
            ),
            "sets": sets.join(self.cohort.join(self.markers.iloc[:, :N_LOOPED]), on="subject"),
        }
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)


def sampling_rows(study, r):
    plain = here(study.draw)

    def counted():
        # The controls are random, so only the cases and the size of the sets can agree.
        seconds, design = plain()
        cases = design.sets.query("is_case")["subject"]
        return seconds, [len(cases), len(design.sets), cases.sum()]

    yield Row("draw and weights", counted, "R `Epi::ccwc`, the draw alone", r.task("ccwc"), 200, 0)
    for name, (caliper, limit) in CALIPERS.items():
        yield Row(name, here(partial(study.draw, caliper)), "no caliper", counted, 1 / limit)


def cox_rows(study, r, rust, lifelines):
    def fit(variance, X, y):
        model = IPWCoxRegressor(variance=variance).fit(X, y)
        return np.r_[model.coef_, model.standard_errors_]

    robust, design = (here(partial(fit, kind), study.fresh) for kind in ("robust", "design"))
    step, fastest = "weighted Cox, robust SEs", rust.task("cox")
    yield Row(step, robust, "PyPI `survival`", fastest, 1, 1e-6)
    yield Row(step, robust, "R `coxph`", r.task("coxph"), 1, 1e-6)
    yield Row(step, robust, "lifelines", lifelines.task("cox"), 1, 1e-3)
    yield Row("weighted Cox, design SEs", design, "PyPI `survival`, robust SEs", fastest, 1)
    coefficients = here(lambda X, y: IPWCoxRegressor().fit(X, y).coef_, study.fresh)
    step = "weighted Cox, coefficients"
    yield Row(step, coefficients, "lifelines, naive SEs", lifelines.task("cox_naive"), None, 1e-3)

    # scikit-survival's Cox model and Harrell's C take no weights.
    plain = make_outcome(study.y_ncc["event"], study.y_ncc["time"])
    ours = here(lambda: IPWCoxRegressor().fit(study.X, sknccs.full_cohort(plain)).coef_)
    theirs = here(lambda: CoxPHSurvivalAnalysis().fit(study.X, plain).coef_)
    yield Row("unweighted Cox, coefficients", ours, "scikit-survival", theirs, None, 1e-6)


def matched_rows(study, r, rust):
    def fit(X, y):
        model = LangholzBorgan().fit(X, y)
        model.predict_cumulative_risk(X.head(), 10)  # the baselines are computed on first use
        return model.coef_[X.columns != "sex"]

    step, ours = "`LangholzBorgan` with baselines", here(fit, study.fresh)
    yield Row(step, ours, "R `clogit`, no baselines", r.task("clogit"), 3, 1e-6)
    fastest = rust.task("conditional")
    yield Row(step, ours, "PyPI `survival`, no baselines", fastest, None, 1e-6)
    alone = here(lambda X, y: LangholzBorgan().fit(X, y).standard_errors_, study.fresh)
    yield Row("`LangholzBorgan` with SEs", alone, "PyPI `survival`", fastest, 1 / 1.5)


def scan_rows(study, r):
    """Each marker is adjusted for the seven covariates."""

    def scan(model, X, y):
        table = sknccs.scan_markers(model, X, study.markers, y, per_sd=False, progress=False)
        return table[["coefficient", "standard_error"]][:N_LOOPED]

    def loop(model, X, y):
        markers = study.markers.iloc[:, :N_LOOPED]
        fits = (model.fit(X.assign(marker=marker), y) for _, marker in markers.items())
        return [[fit.coef_[-1], fit.standard_errors_[-1]] for fit in fits]

    def for_every_marker(reading):
        def read():
            seconds, answer = reading()
            return seconds * N_MARKERS / N_LOOPED, answer

        return read

    for name, model in {"weighted": IPWCoxRegressor(), "conditional": LangholzBorgan()}.items():
        step = f"{name} scan of {N_MARKERS:,} markers"
        ours, looped = (here(partial(f, model), study.fresh) for f in (scan, loop))
        yield Row(step, ours, "a loop of fits", for_every_marker(looped), 5, 1e-6)
    yield Row(step, ours, "a loop of R's `clogit`", for_every_marker(r.task("scan")), None, 1e-6)


def concordance_rows(study, r, rust):
    step = "weighted C-index"
    ours = here(lambda X, y: weighted_concordance_index(y, study.risk), study.fresh)
    yield Row(step, ours, "R `concordance`, with its SE", r.task("concordance"), 3, 1e-9)
    yield Row(step, ours, "R `concordancefit`, no SE", r.task("concordancefit"), None, 1e-9)
    yield Row(step, ours, "PyPI `survival`, no SE", rust.task("concordance"), 1 / 1.5, 1e-9)
    event, time = study.y_ncc["event"], study.y_ncc["time"]
    plain = make_outcome(event, time)
    ours = here(lambda: weighted_concordance_index(plain, study.risk))
    theirs = here(lambda: concordance_index_censored(event, time, study.risk)[0])
    yield Row("unweighted C-index", ours, "scikit-survival", theirs, None, 1e-9)


def perturbation_rows(path):
    step = "500 perturbations, coefficients and AUC"
    if not path.is_file():
        print(f"Skipped {step}: {path} does not exist; see --nccipw-example.")
        return
    table = pd.read_csv(path)
    design = NCCDesign.from_indicator(
        table,
        make_outcome(table["status"], table["time"]),
        (table["case"] == 1) | (table["control"] == 1),
        cases=table["case"] == 1,
        n_controls=3,
        match="Mvar1",
        caliper={"Mvar2": 1},
    )
    X, y = design.align(table[["marker1", "marker2"]])
    statistics = {"coef": "coefficients", "auc": make_auc_scorer(1)}
    options = {"n_resamples": 500, "random_state": 0, "progress": False}
    ours = here(lambda: sknccs.perturb(IPWCoxRegressor(), X, y, statistics, **options))

    def repeated(then):
        return here(lambda: [then(IPWCoxRegressor().fit(X, y)) for _ in range(500)])

    yield Row(step, ours, "500 plain fits", repeated(lambda model: model.coef_), 1)
    yield Row(step, ours, "500 fits with SEs", repeated(lambda model: model.standard_errors_))
    scored = repeated(lambda model: statistics["auc"](model, X, y))
    yield Row(step, ours, "500 fits with their AUC", scored)


def measure(rows, repeats):
    """The least time, and an answer, of each reading. They take turns, to share any slow spell."""
    seconds, answers, missing = {}, {}, {}
    readings = dict.fromkeys(reading for row in rows for reading in (row.ours, row.theirs))
    for turn in range(repeats):
        for reading in readings:
            if reading in missing or (turn >= 2 and seconds[reading] > LONG_READING):
                continue
            try:
                spent, answers[reading] = reading()
            except MissingPeerError as reason:
                missing[reading] = reason
            else:
                seconds[reading] = min(spent, seconds.get(reading, np.inf))
    return seconds, answers, missing


def comparison(speedup):
    factor = max(speedup, 1 / speedup)
    if factor < 1.05:
        return "no slower" if speedup == 1 else "the same"
    number = f"{factor:,.{0 if factor >= 10 else 1}f}".removesuffix(".0")
    return f"{number} times " + ("faster" if speedup > 1 else "the time")


def table_rows(rows, repeats):
    seconds, answers, missing = measure(rows, repeats)
    for row in rows:
        cells = [row.step, duration(seconds[row.ours]), row.peer]
        if row.theirs in missing:
            yield [*cells, f"skipped: {missing[row.theirs]}", "", "", ""]
            continue
        speedup, target, agreement = seconds[row.theirs] / seconds[row.ours], "", ""
        if row.target:
            target = f"{comparison(row.target)}: {'met' if speedup >= row.target else 'missed'}"
        if row.tolerance is not None:
            ours, theirs = (np.ravel(answers[side]) for side in (row.ours, row.theirs))
            difference = np.abs(ours - theirs).max() / np.abs(theirs).max()
            if not difference <= row.tolerance:
                raise SystemExit(f"{row.step}: {row.peer} gives {theirs}, and sknccs {ours}.")
            agreement = f"{difference:.0e}" if difference else "0"
        yield [*cells, duration(seconds[row.theirs]), comparison(speedup), target, agreement]


def main():
    groups = ("sampling", "cox", "matched", "scan", "concordance", "perturbation")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for package in ("survival", "lifelines"):
        parser.add_argument(
            f"--{package}", default=sys.executable, help=f"a Python with {package} and pandas"
        )
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument(
        "--nccipw-example",
        type=Path,
        default=HERE.parents[2] / "shared" / "reference" / "subset_of_events.csv",
        help="NCCIPW's simulated example as a CSV file",
    )
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    warnings.simplefilter("ignore", sknccs.DesignWarning)  # three calipers are too fine to trust

    study = Study()
    print(
        f"{len(study.cohort):,} people, {study.y['event'].sum():,} cases, {len(study.X):,} sampled."
    )
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        study.write(folder)
        script = HERE / "_python_peers.py"
        r, rust, lifelines = workers = [
            Worker([*command, folder, str(AT_LEAST)], stack)
            for command in (
                [options.rscript, HERE / "_peers.R"],
                [options.survival, script, "survival"],
                [options.lifelines, script, "lifelines"],
            )
        ]
        rows = {
            "sampling": sampling_rows(study, r),
            "cox": cox_rows(study, r, rust, lifelines),
            "matched": matched_rows(study, r, rust),
            "scan": scan_rows(study, r),
            "concordance": concordance_rows(study, r, rust),
            "perturbation": perturbation_rows(options.nccipw_example),
        }
        chosen = [list(rows[group]) for group in options.only]
        print_table(
            "Processor time, the least of the readings",
            ["step", "sknccs", "compared with", "its time", "ratio", "target", "answers differ by"],
            (cells for group in chosen for cells in table_rows(group, options.repeats)),
        )
    print_versions(*(worker.version for worker in workers if worker.version))


if __name__ == "__main__":
    main()
