"""Whether a marker improves prediction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.drawing import as_generator
from sknccs._page import Element, Sections, Table, interval_cells, p_phrase, p_text, ratio_format
from sknccs._parallel import read_count
from sknccs._protocol import predicted_cause
from sknccs._typing import Array
from sknccs._warnings import warn_once
from sknccs.evaluation._candidates import read_candidate
from sknccs.evaluation._evaluation import Evaluation, Settings, column_names
from sknccs.evaluation._markers import MarkerEvidence, plate_notes, weigh_markers
from sknccs.evaluation._out_of_fold import cross_fit, indexable, read_repeats
from sknccs.evaluation._perturb import Perturber, check_responds
from sknccs.evaluation._refitting import designed_outcome
from sknccs.evaluation._replicators import PairReplicates, PairScores
from sknccs.evaluation._report import Curves, Report, measures_table, rows_of, set_title
from sknccs.metrics._api import is_model, reclassify, select_columns
from sknccs.outcome._api import (
    CensoringCovariates,
    Status,
    choose_cause,
    read_horizon,
    read_outcome,
)
from sknccs.plotting import ReclassificationDisplay

_MODELS = ("base", "extended")
_IN_SENTENCES = {name: f"the {name} model" for name in _MODELS}
_IN_HEADINGS = {name: name.capitalize() for name in _MODELS}
_CAUTION = (
    "Intervals for a difference in C or AUC, and for the NRI and IDI, are not reliable when the "
    "marker adds nothing: read them as the size of a gain, not as tests."
)
_CURVE = "A spline has no single hazard ratio: draw it with `DoseResponseDisplay`."


def incremental_value(
    base: Any,
    extended: Any,
    X: Any,
    y: Array,
    *,
    time: float,
    cutoffs: ArrayLike | None = (0.05, 0.20),
    cv: Any = 5,
    n_resamples: int = 500,
    cause: int | None = None,
    tau: float | None = None,
    censoring: str = "auto",
    censoring_covariates: Any = None,
    markers: Any = None,
    confidence: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
    refit: bool = True,
) -> IncrementalValueReport:
    """Measure how much an extended model improves on a base model.

    For each model and for their paired difference it gives the measures of `validate`, with the NRI
    and IDI; and the added markers' hazard ratios and test. All are weighted by the design, and so
    describe the cohort.

    `score_test` is the test of "no added value". The other measures say how large a gain is:
    intervals for a difference in C or AUC, and for the NRI and IDI, are not reliable when the
    marker adds nothing, and should not be read as tests (Pepe et al. 2013).

    Parameters
    ----------
    base, extended : lists of columns, formulas or estimators
        A list means `IPWCoxRegressor` on those columns of `X`, inside `CompetingRisks` if `y` has
        several causes; `extended` lists all of its columns, the base model's included. Text that
        is not a column's name is that model's `formula`, such as ``"spline(age) + sex"``. An
        estimator or pipeline gets the whole of `X`. A `FrozenEstimator` or a `RiskEquation` is
        not refitted.
    X : DataFrame or array of shape (n, n_features)
    y : structured array of shape (n,)
        A design's `y`, or a subgroup of its rows. A plain outcome is taken as a full cohort.
    time : float
        The horizon, counted from each person's entry.
    cutoffs : array-like or None, default=(0.05, 0.20)
        The risks at which decisions change. They bound the categories of the NRI and of the
        calibration table. Net benefit, sensitivity, specificity and the predictive values are given
        at each; with None, at the cohort's overall risk, and there is only the continuous NRI.
    cv : int, splitter, iterable of splits or None, default=5
        An int means `DesignKFold`. If the folds repeat, the measures are averaged over the repeats.
        None scores the rows that the models were fitted to, which favours the larger model.
    n_resamples : int, default=500
        The perturbed replicates behind the intervals; see `perturb`. The folds stay the same in
        all. 0 gives the estimates and the test alone.
    cause : int, optional
        The cause of interest, if `y` has several. Hazard ratios are then cause-specific.
    tau : float, optional
        The C-index counts events up to this point on the time scale; by default all of them.
    censoring : {"auto", "independent", "dependent"}, default="auto"
        How the measures at the horizon treat people who are censored before it. "auto" and
        "dependent" let censoring go with the models' covariates and risks: each such person counts
        as an event by their chance of one in the time left. "independent" weights up the others
        by one censoring curve, as `sknccs.metrics` does.
    censoring_covariates : column or list of columns, optional
        Weigh by a Cox model of censoring on these columns of `X` instead, as in the metrics. Give
        them if people leave for a reason that predicts the event and is in neither model.
    markers : column or list of columns, optional
        What is tested, among the columns that reach the extended model's last step, or among its
        formula's terms. By default, those that the base model lacks. The cross-fitted test is of
        the whole model, and does not use this.
    confidence : float, default=0.95
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the result.
    random_state : int, RandomState or Generator, optional
        Seeds the replicates, and any estimator or splitter that has no seed of its own.
    progress : bool, default=True
        Whether to show a progress bar once the run has taken a few seconds.
    refit : bool, default=True
        With False there are no replicates, and `n_resamples` is not used. The intervals are those
        of `compare_models`, for the performance of the models as fitted here. Use it for forests,
        searches and other models that are slow to refit.

    Returns
    -------
    IncrementalValueReport
        It prints as a report, and has `to_frame`, `plot` and `to_html`.

    Notes
    -----
    The C-index and the AUC compare only people of the same fold, since pairs scored by two
    different fits bias them downwards. The other measures pool the out-of-fold risks.

    In each replicate, an `IPWCoxRegressor` without a lasso is updated from its influence values,
    also inside `CompetingRisks` or after transformers that do not learn from the outcome; a formula
    keeps its knots and groups. Any other estimator is refitted in every fold, which is far slower.
    If neither model is refitted, a seventh of the replicates (at least 70) are computed in full.
    The others give only the part of each measure that is linear in the weights.

    If the extended model is penalised, chooses columns or settings by the outcome, or has no hazard
    ratios, its coefficients cannot be tested. The cross-fitted test then asks whether its
    out-of-fold risks add to the base model. It is one-sided.

    This is internal validation. A refitted model's observed over expected risk is near 1 by
    construction, and a slope below 1 shows overfitting; neither says how the model would fare in
    another population.

    Hazard ratios come from one fit to all the rows, and are per unit of the column that reaches
    the model, after any scaling.

    Examples
    --------
    >>> from sknccs import NCCSampler, incremental_value
    >>> from sknccs.datasets import make_zhou_cohort
    >>> cohort, y = make_zhou_cohort(random_state=0)
    >>> X, y_ncc = NCCSampler(n_controls=2, random_state=0).fit_resample(cohort, y)
    >>> report = incremental_value(["z"], ["z", "b"], X, y_ncc, time=1, n_resamples=0)
    >>> report.score_test.p_value < 0.001, report.hazard_ratios.index.tolist()
    (True, ['b'])
    >>> bool(report.to_frame().loc["auc", "difference"] > 0)
    True
    """
    time = read_horizon(time)
    settings = Settings.read(cutoffs, tau, censoring, censoring_covariates, confidence)
    if n_resamples != 0:
        n_resamples = read_count(n_resamples, "n_resamples", 2)
    if not isinstance(refit, bool | np.bool_):
        raise TypeError(f"`refit` must be True or False, not {refit!r}.")
    rng = as_generator(random_state)
    options: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress}
    with warn_once():
        X = indexable(X)
        y = designed_outcome(X, y, "incremental_value")
        perturber = Perturber.of(y)
        outcome = read_outcome(y)
        cause = choose_cause(outcome, predicted_cause(cause, *filter(is_model, (base, extended))))
        named = select_columns(X, censoring_covariates, "censoring_covariates")
        given, status = CensoringCovariates.read(named, y, outcome), Status.of(outcome, time, cause)
        candidates = {
            name: read_candidate(
                model, X, outcome, cause, rng, function="incremental_value", argument=name
            )
            for name, model in zip(_MODELS, (base, extended), strict=True)
        }
        repeats = read_repeats(cv, X, y, candidates, rng)
        models = cross_fit(
            candidates,
            y,
            np.array([time]),
            repeats,
            keep_fits=True,
            find_errors=not refit,
            tolerate=(),
            **options,
        )
        evidence = weigh_markers(models["base"], models["extended"], cause, markers, confidence)
        evaluation = Evaluation(status, settings, models, 0, repeats, given)
        paired = evaluation.paired_scores("extended", "base")
        if refit:
            scores = PairScores(evaluation.scores["base"], evaluation.scores["extended"], paired)
            errors, n_failed = np.full(len(scores.values), np.nan), 0
            source = "for hazard ratios only"
            if n_resamples:
                for candidate in candidates.values():
                    check_responds(candidate.estimator, candidate.X, perturber)
                job = PairReplicates.of(scores, evaluation.table.horizon, list(models.values()))
                errors, n_failed = job.standard_errors(perturber, n_resamples, rng, options)
                source = f"from {n_resamples - n_failed:,} perturbed replicates"
                source += f" ({n_failed:,} more failed)" * bool(n_failed)
            frames, intervals = (
                scores.frames(errors, settings.z),
                f"{100 * confidence:g}%, {source}",
            )
        else:
            frames = [evaluation.estimates(name) for name in _MODELS]
            frames += [evaluation.differences("extended", "base", each) for each in (None, paired)]
            n_failed, intervals = 0, evaluation.describe_intervals(_IN_SENTENCES)
        return IncrementalValueReport(evaluation, frames, intervals, evidence, n_failed)


class IncrementalValueReport(Report):
    """What `incremental_value` returns.

    It holds only aggregate numbers: no design, no model, and nobody's own row.

    Attributes
    ----------
    hazard_ratios : DataFrame or None
        The markers' rows of the extended model's `summary`.
    score_test : named tuple of `statistic`, `df` and `p_value`, or None
        The test of added value: the design-based score test that the markers' coefficients are all
        0. For an imputed or a full-likelihood fit it is the Wald test. If the markers were
        penalised or selected, or the model has no hazard ratios, it is the cross-fitted test, whose
        `statistic` is z squared (0 if z is negative) and whose `p_value` is one-sided.
    wald_test : named tuple, or None
        The joint Wald test of `hazard_ratios`. With many markers it has less power.
    reclassification : DataFrame
        The `table` of `sknccs.metrics.net_reclassification_improvement`.
    calibration : DataFrame
        Observed and predicted risk, by model and tenth of predicted risk (fewer groups in a
        small study).
    notes : list of str
        Why anything is missing, or in doubt.
    n_failed : int
        The replicates that failed, and were left out of the intervals.
    """

    def __init__(
        self,
        _evaluation: Evaluation,
        _frames: list[pd.DataFrame],
        _intervals: str,
        _evidence: MarkerEvidence,
        _n_failed: int,
    ) -> None:
        self.hazard_ratios, self.wald_test, self.score_test, *_ = self._evidence = _evidence
        parts = {"base": _frames[0], "extended": _frames[1], "difference": pd.concat(_frames[2:])}
        table = pd.concat([v.set_axis(column_names(k), axis=1) for k, v in parts.items()], axis=1)
        facts = {
            **{f"{_IN_HEADINGS[k]} model": m.description for k, m in _evaluation.models.items()},
            **_evaluation.describe_study(),
            "Validation": _evaluation.describe_validation(_IN_SENTENCES),
            "Intervals": _intervals,
        }
        models = _evaluation.models
        self._other_notes = [
            *plate_notes(models["base"], [models["extended"]], _evaluation.table.outcome),
            *_evaluation.describe_missing(_IN_SENTENCES),
        ]
        super().__init__(table, facts, [*filter(None, [_evidence.note]), *self._other_notes])
        measures, self.n_failed = _evaluation.table, _n_failed
        self._rows = rows_of([*measures.measures, *measures.paired_measures])
        self._curves = Curves.of(_evaluation)
        self.calibration = pd.concat(self._curves.groups, names=["model"])
        base, extended = _evaluation.risks.values()
        self.reclassification = reclassify(measures.horizon, base, extended, measures.cutoffs).table

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the measures.

        Returns
        -------
        DataFrame
            The rows are those of `validate`; then `nri` and `continuous_nri` with their parts
            (`nri_events`, `nri_non_events`), and `idi`.
            The columns are `base`, `extended` and `difference` (extended minus base), each also
            with the endings `_se`, `_lower` and `_upper`. The NRI and IDI have only a difference.
        """
        return self._table.copy()

    def _draw(self, new_figure: Callable[..., Any]) -> Any:
        curves, heights = self._curves, [4.0, 1.3 + 0.3 * len(self.reclassification)]
        figure = new_figure(figsize=(11.5, 0.8 + sum(heights)), layout="constrained")
        grid = figure.add_gridspec(2, 3, height_ratios=heights)
        curves.draw([figure.add_subplot(grid[0, k]) for k in range(3)], _IN_HEADINGS)
        moves = figure.add_subplot(grid[1, :])
        ReclassificationDisplay(
            table=self.reclassification, time=curves.time, unit=curves.unit
        ).plot(moves)
        set_title(moves, "Reclassification")
        return figure

    def _sections(self) -> Sections:
        columns = {
            name.capitalize(): self._table[[name, f"{name}_lower", f"{name}_upper"]]
            for name in (*_MODELS, "difference")
        }
        sections: Sections = {
            "Incremental value": [self._facts],
            "Does the marker add anything?": self._added_value(),
            "How much?": [measures_table(self._rows, columns), *self._other_notes, _CAUTION],
            "Reclassification": self._moves(),
        }
        if self._curves.categories:
            sections["Calibration"] = [self._curves.category_table(_IN_HEADINGS)]
        return sections

    def _added_value(self) -> list[Element]:
        elements: list[Element] = []
        if (table := self.hazard_ratios) is not None:
            in_curve = np.array(self._evidence.in_curve)
            if not in_curve.all():
                elements.append(_ratio_table(table[~in_curve]))
            if in_curve.any():
                elements.append(_CURVE)
        if self.score_test is not None:
            statistic, df, p_value = self.score_test
            result = f"chi-squared {statistic:.2f}, {df} df, {p_phrase(p_value)}"
            elements.append(f"{self._evidence.test_name} of no added value: {result}")
        return [*elements, *filter(None, [self._evidence.note])]

    def _moves(self) -> list[Element]:
        table = self.reclassification
        rows = [
            [" ".join(np.atleast_1d(name)).replace("_", "-"), *(f"{n:,.0f}" for n in counts)]
            for name, *counts in table.itertuples(name=None)
        ]
        how = (
            "by the base model's risk (rows) and the extended model's (columns)"
            if table.index.nlevels > 1
            else "by how the extended model moves their risk"
        )
        return [f"Estimated people in the cohort, {how}.", Table(["", *table.columns], rows)]


def _ratio_table(summary: pd.DataFrame) -> Table:
    values = summary[["hazard_ratio", "lower", "upper"]].to_numpy()
    cells = interval_cells([(values, ratio_format(values))])
    rows = zip(map(str, summary.index), cells, map(p_text, summary["p_value"]), strict=True)
    return Table(["", "Hazard ratio", "p"], list(map(list, rows)))
