"""Whether a marker improves prediction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sknccs._numerics.drawing import as_generator
from sknccs._page import Element, Sections, Table, interval_cells, p_phrase, p_text, ratio_format
from sknccs._parallel import read_count
from sknccs._protocol import is_fixed, predicted_cause
from sknccs._typing import Array, Floats
from sknccs._warnings import warn_once
from sknccs.evaluation._evaluation import Evaluation, MeanScores, Settings, column_names
from sknccs.evaluation._kfold import read_folds
from sknccs.evaluation._markers import MarkerEvidence, model_columns, weigh_markers
from sknccs.evaluation._out_of_fold import CrossFitter, fold_numbers, indexable, read_candidate
from sknccs.evaluation._perturb import Perturber, check_responds, replicate
from sknccs.evaluation._refitting import designed_outcome, seeded_splitter
from sknccs.evaluation._replicators import Replicator, make_replicator
from sknccs.evaluation._report import Curves, Report, measures_table, rows_of, set_title
from sknccs.metrics._api import Entries, is_model, reclassify, select_columns
from sknccs.outcome._api import (
    CensoringCovariates,
    Horizon,
    Outcome,
    Status,
    choose_cause,
    read_horizon,
    read_outcome,
)
from sknccs.plotting import ReclassificationDisplay

_MODELS = ("base", "extended")
_CAUTION = (
    'The Wald test is the test of "no added value". Intervals for a difference in C or AUC, and '
    "for the NRI and IDI, are not reliable when the marker adds nothing: read them as the size of "
    "a gain, not as tests."
)
_CURVE = "A spline has no single hazard ratio: draw it with `DoseResponseDisplay`."
_CENSORING_HINT = (
    "Observed over expected risk is over 10% from 1, though the model was fitted to these data. If "
    "people at high risk are also censored sooner, the measures at the horizon are biased: try "
    "`censoring='dependent'`, or code other deaths as a competing cause."
)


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
) -> IncrementalValueReport:
    """Measure how much an extended model improves on a base model.

    For each model and for their paired difference it gives the C-index, AUC, Brier score,
    calibration and net benefit, with the NRI and IDI; and the hazard ratios and Wald test of the
    added markers. All are weighted by the design, and so describe the cohort.

    The Wald test is the test of "no added value". The other measures say how large a gain is:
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
        The risks at which decisions change. They bound the NRI's categories, and net benefit is
        given at each. With None there is only the continuous NRI, and net benefit is given at the
        cohort's overall risk.
    cv : int, splitter, iterable of splits or None, default=5
        An int means `DesignKFold`. None scores the rows that the models were fitted to, which
        favours the larger model.
    n_resamples : int, default=500
        The perturbed replicates behind the intervals; see `perturb`. The folds stay the same in
        all. 0 gives the estimates and the test alone.
    cause : int, optional
        The cause of interest, if `y` has several. Hazard ratios are then cause-specific.
    tau : float, optional
        The C-index counts events up to this point on the time scale; by default all of them.
    censoring : {"auto", "independent", "dependent"}, default="auto"
        How the measures at the horizon treat people who are censored before it. "independent"
        weights up the others by one censoring curve, as `sknccs.metrics` does. "dependent" lets
        censoring go with the models' covariates: each such person counts as an event by their
        chance of one in the time left. "auto" does so if a test finds such a link: at the 1%
        level, or at 5% if that changes the overall risk by over a twentieth. The report says which
        was used. A small study can miss a real link, so choose "dependent" if you expect one.
    censoring_covariates : column or list of columns, optional
        Weigh by a Cox model of censoring on these columns of `X` instead, as in the metrics. Give
        them if people leave for a reason that predicts the event and is in neither model.
    markers : column or list of columns, optional
        What the Wald test is of, among the columns that reach the extended model's last step, or
        among its formula's terms. By default, those that the base model lacks.
    confidence : float, default=0.95
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the result.
    random_state : int, RandomState or Generator, optional
        Seeds the replicates, and any estimator or splitter that has no seed of its own.
    progress : bool, default=True
        Whether to show a progress bar once the run has taken a few seconds.

    Returns
    -------
    IncrementalValueReport
        It prints as a report, and has `to_frame`, `plot` and `to_html`.

    Notes
    -----
    The C-index and the AUC compare only people of the same fold, since pairs scored by two
    different fits bias them downwards. The other measures pool the out-of-fold risks.

    In each replicate, an `IPWCoxRegressor` without a lasso is updated from its influence values,
    also inside `CompetingRisks` or after scikit-learn's unsupervised transformers; a formula keeps
    its knots and groups. Any other estimator is refitted in every fold, which is far slower.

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
    >>> report.wald_test.p_value < 0.001, report.hazard_ratios.index.tolist()
    (True, ['b'])
    >>> bool(report.to_frame().loc["auc", "difference"] > 0)
    True
    """
    time = read_horizon(time)
    settings = Settings.read(cutoffs, tau, censoring, censoring_covariates, confidence)
    if n_resamples != 0:
        n_resamples = read_count(n_resamples, "n_resamples", 2)
    rng = as_generator(random_state)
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
        rows, entries = np.arange(len(y)), Entries.of(outcome)
        folds = [(rows, rows)] if cv is None else read_folds(seeded_splitter(cv, rng), X, y)
        fitters = {k: CrossFitter(c, y, entries, np.array([time])) for k, c in candidates.items()}
        fits = {k: [fitter.fit(train) for train, _ in folds] for k, fitter in fitters.items()}
        predictions = {k: fitter.cross_predict(folds, fits[k]) for k, fitter in fitters.items()}
        evidence = weigh_markers(candidates["base"], candidates["extended"], y, markers, confidence)
        for candidate in candidates.values():
            check_responds(candidate.estimator, candidate.X, perturber)

        columns = [model_columns(fits[k][0], candidate.X) for k, candidate in candidates.items()]
        known = [matrix for matrix in columns if matrix is not None]
        evaluation = Evaluation(status, settings, predictions, [fold_numbers(folds)], given, known)
        scores = _PairScores(
            *evaluation.scores.values(), evaluation.paired_scores("extended", "base")
        )
        errors, n_failed, source = np.full(len(scores.values), np.nan), 0, "for hazard ratios only"
        if n_resamples:
            replicators = [
                [make_replicator(fitter, outcome, folds, fits[k], predictions[k][0])]
                for k, fitter in fitters.items()
            ]
            replicates, kept = replicate(
                _Replicate(scores, evaluation.table.horizon, replicators),
                perturber.draw_with_seed,
                scores.values,
                n_resamples,
                rng,
                n_jobs=n_jobs,
                progress=progress,
            )
            errors, n_failed = replicates.std(axis=0, ddof=1), n_resamples - len(kept)
            source = f"from {len(kept):,} perturbed replicates"
            source += f" ({n_failed:,} more failed)" * bool(n_failed)

        facts = {
            **{f"{name.capitalize()} model": c.description for name, c in candidates.items()},
            **evaluation.describe_study(),
            "Validation": "none (in-sample, which favours the larger model)"
            if cv is None
            else f"out of fold, {len(folds)} folds",
            "Intervals": f"{100 * confidence:g}%, {source}",
        }
        table, notes = scores.to_frame(errors, settings.z), [*evaluation.censoring.notes]
        for name, own in evaluation.scores.items():
            for label, why in own.failures.items():
                notes.append(f"{label} of the {name} model is missing. {why}")
        fitted_here = [name for name, c in candidates.items() if not is_fixed(c.estimator)]
        ratios = table.loc["observed_expected_ratio", fitted_here]
        if evaluation.censoring.is_one_curve and (abs(ratios - 1) > 0.1).any():
            notes.append(_CENSORING_HINT)
        return IncrementalValueReport(evaluation, table, facts, notes, evidence, n_failed)


@dataclass(frozen=True, eq=False)
class _PairScores:
    """The report's numbers as one vector: each model's, their differences, and the paired ones."""

    base: MeanScores
    extended: MeanScores
    paired: MeanScores

    @property
    def values(self) -> Floats:
        return self.join(self.base.values, self.extended.values, self.paired.values)

    @staticmethod
    def join(base: Floats, extended: Floats, paired: Floats) -> Floats:
        return np.concatenate([base, extended, extended - base, paired], axis=-1)

    def to_frame(self, errors: Floats, z: float) -> pd.DataFrame:
        """The table of `IncrementalValueReport.to_frame`, from the standard errors of `values`."""
        ends = len(self.base.values) * np.arange(1, 4)
        sources = (self.base, self.extended, self.base, self.paired)
        base, extended, *differences = (
            scores.symmetric_frame(values, error, z)
            for scores, values, error in zip(
                sources, np.split(self.values, ends), np.split(errors, ends), strict=True
            )
        )
        parts = {"base": base, "extended": extended, "difference": pd.concat(differences)}
        return pd.concat(
            [part.set_axis(column_names(k), axis=1) for k, part in parts.items()], axis=1
        )


@dataclass(frozen=True, eq=False)
class _Replicate:
    """Computes `_PairScores.values` in one perturbed replicate of the outcome."""

    scores: _PairScores
    horizon: Horizon
    replicators: list[list[Replicator]]  # by model, and by repeat of cross-validation

    def __call__(self, drawn: tuple[Outcome, int]) -> Floats:
        outcome, seed = drawn
        scores, horizon = self.scores, self.horizon.adjustment.weigh(outcome)
        base, extended = ([each(outcome, seed) for each in repeats] for repeats in self.replicators)
        return scores.join(
            scores.base.replicate(outcome, horizon, base),
            scores.extended.replicate(outcome, horizon, extended),
            scores.paired.replicate(outcome, horizon, extended, base),
        )


class IncrementalValueReport(Report):
    """What `incremental_value` returns.

    It holds only aggregate numbers: no design, no model, and nobody's own row.

    Attributes
    ----------
    hazard_ratios : DataFrame or None
        The markers' rows of the extended model's `summary`.
    wald_test : named tuple of `statistic`, `df` and `p_value`, or None
        The joint test that the markers add nothing.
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
        _table: pd.DataFrame,
        _facts: dict[str, str],
        _notes: list[str],
        _evidence: MarkerEvidence,
        _n_failed: int,
    ) -> None:
        self.hazard_ratios, self.wald_test, self._why_no_test = _evidence
        self._other_notes, self.n_failed = _notes, _n_failed
        super().__init__(_table, _facts, [*filter(None, [self._why_no_test]), *_notes])
        measures, horizon = _evaluation.table, _evaluation.table.horizon
        self._rows = rows_of([*measures.measures, *measures.paired_measures])
        self._curves = Curves.of(_evaluation)
        self.calibration = self._curves.calibration
        base, extended = (risk[horizon.rows] for risk in _evaluation.risks.values())
        self.reclassification = reclassify(horizon, base, extended, measures.cutoffs).table

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the measures.

        Returns
        -------
        DataFrame
            The rows are `c_index`, `auc`, `brier_score`, `observed_expected_ratio`,
            `calibration_slope`, ``net_benefit[cutoff]`` for each cutoff, `nri` and
            `continuous_nri` with their parts (`nri_events`, `nri_non_events`), and `idi`.
            The columns are `base`, `extended` and `difference` (extended minus base), each also
            with the endings `_se`, `_lower` and `_upper`. The NRI and IDI have only a difference.
        """
        return self._table.copy()

    def _draw(self, new_figure: Callable[..., Any]) -> Any:
        curves, heights = self._curves, [4.0, 1.3 + 0.3 * len(self.reclassification)]
        figure = new_figure(figsize=(11.5, 0.8 + sum(heights)), layout="constrained")
        grid = figure.add_gridspec(2, 3, height_ratios=heights)
        roc, calibration, decision = (figure.add_subplot(grid[0, k]) for k in range(3))
        curves.draw(roc, calibration, decision, {name: name.capitalize() for name in _MODELS})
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
        return {
            "Incremental value": [self._facts],
            "Does the marker add anything?": self._evidence(),
            "How much?": [measures_table(self._rows, columns), *self._other_notes, _CAUTION],
            "Reclassification": self._moves(),
        }

    def _evidence(self) -> list[Element]:
        elements: list[Element] = []
        if (table := self.hazard_ratios) is not None:
            notes = table.get("note", [""] * len(table))
            in_curve = np.array(["part of a curve" in note for note in notes])
            if not in_curve.all():
                elements.append(_ratio_table(table[~in_curve]))
            if in_curve.any():
                elements.append(_CURVE)
        if self.wald_test is None:
            return [*elements, self._why_no_test]
        statistic, df, p_value = self.wald_test
        test = f"chi-squared {statistic:.2f}, {df} df, {p_phrase(p_value)}"
        return [*elements, f"Wald test of no added value: {test}"]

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
