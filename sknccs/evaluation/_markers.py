"""The test that an extended model adds nothing to a base model, and its markers' hazard ratios."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sknccs._protocol import cause_specific, ends_in_fixed, fitted_hazards, is_fixed, unwrap
from sknccs._tables import as_frame, column_positions, examples
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import silenced
from sknccs.evaluation._candidates import model_inputs
from sknccs.evaluation._out_of_fold import CrossFit, Forecast
from sknccs.evaluation._plate_check import plate_note
from sknccs.evaluation._refitting import coefficients, refit
from sknccs.evaluation._wald import WaldTest, residuals, wald_test
from sknccs.models import IPWCoxRegressor
from sknccs.models._api import NoScoreTestError, has_scores
from sknccs.outcome._api import Folds, Outcome, read_outcome, rewrite

_NO_GAP = 1e-4  # in log hazard: two solvers of one model differ by less


class MarkerEvidence(NamedTuple):
    """What the report says of added value.

    Attributes
    ----------
    hazard_ratios : DataFrame or None
        The markers' rows of the extended model's summary.
    wald_test, test : WaldTest or None
        The second is the report's test.
    test_name : str
    note : str
        Why either test is absent.
    in_curve : list of bool
        Which of the hazard ratios are of a spline's columns, and mean nothing alone.
    """

    hazard_ratios: pd.DataFrame | None = None
    wald_test: WaldTest | None = None
    test: WaldTest | None = None
    test_name: str = ""
    note: str = ""
    in_curve: Sequence[bool] = ()


def weigh_markers(
    base: CrossFit, extended: CrossFit, cause: int, markers: Any, confidence: float
) -> MarkerEvidence:
    """Test the coefficients that only the extended model has, or else its out-of-fold risks."""
    if ends_in_fixed(extended.candidate.estimator):
        return _untested("the extended model is not fitted here, so its variance is not known.")
    if extended.saw_test_rows:
        return _untested("a frozen part of the extended model was fitted to these people.")
    reason = _why_no_plain_regression(extended)
    if not reason:
        return _test_coefficients(base, extended, markers, confidence)
    if len(extended.repeats[0]) == 1:
        return _untested(f"the extended model {reason}. The cross-fitted test needs `cv`.")
    note = f"No Wald test or hazard ratios: the extended model {reason}."
    try:
        test = _cross_fitted_test(base, extended, cause)
    except ValueError as error:
        return MarkerEvidence(note=f"{note} The cross-fitted test failed. {error}")
    return MarkerEvidence(test=test, test_name="One-sided cross-fitted test", note=note)


def _untested(reason: str) -> MarkerEvidence:
    return MarkerEvidence(note=f"No test of added value: {reason}")


def _why_no_plain_regression(model: CrossFit) -> str:
    """What rules out the usual tests of this model's coefficients, as a phrase; or ""."""
    final, _ = cause_specific(model.fits[0][0], model.candidate.X)
    if (hazards := fitted_hazards(final)) is None:
        return f"is a {type(final).__name__}, which has no hazard ratios"
    if hazards.fit.penalised:
        return "is penalised"
    return "chooses its columns or settings by the outcome" if model.chooses_by_outcome else ""


def _fit_to_all(model: CrossFit) -> Any:
    return refit(model.candidate.estimator, model.candidate.X, model.fitter.y)


def _test_coefficients(
    base: CrossFit, extended: CrossFit, markers: Any, confidence: float
) -> MarkerEvidence:
    """Fit the extended model to all the rows, and test the coefficients that only it has."""
    fitted, X = _fit_to_all(extended), extended.candidate.X
    model, inner_X = cause_specific(fitted, X)
    hazards, table, nested = fitted_hazards(model), model.summary(confidence), True
    if model is unwrap(fitted, X)[0]:
        table = table.set_axis(pd.Index(list(coefficients(fitted)), name=table.index.name))
    if markers is not None:
        added = _named(markers, table.index, model, inner_X)
    else:
        is_known = not is_fixed(base.candidate.estimator) and base.columns is not None
        inputs = model_inputs(_fit_to_all(base), base.candidate.X) if is_known else None
        if inputs is None:
            return _untested(
                "it is not known which columns the base model lacks. Name them in `markers`."
            )
        # Columns are compared by value, since a pipeline may rename or rescale them.
        # Two models fill a gap differently, so rows with gaps are left out if enough remain.
        matrix, known = hazards.matrix(inner_X), inputs.matrix
        used = as_frame(inner_X).iloc[:, hazards.covariates.input_positions]
        complete = used.notna().all(axis=1).to_numpy()
        if complete.sum() > matrix.shape[1] + 1:
            matrix, known = matrix[complete], known[complete]
        added = np.flatnonzero(_outside_span(matrix, known))
        nested = not _outside_span(known, np.delete(matrix, added, axis=1)).any()
    if not len(added):
        return _untested("the extended model has no column that the base model lacks.")
    if len(offsets := np.intersect1d(added, hazards.covariates.offset_columns)):
        return _untested(f"{examples(table.index[offsets])} is an offset, whose coefficient is 1.")
    table = table.iloc[added]
    if (unestimated := table["coefficient"].isna()).any():
        return _untested(
            f"{examples(table.index[unestimated])} has no coefficient in the extended model, "
            "being matched or stratified on."
        )
    curves = [j for term in hazards.covariates.terms if term.is_curve for j in term.columns]
    ratios: dict[str, Any] = {"hazard_ratios": table, "in_curve": np.isin(added, curves).tolist()}
    if not nested:
        return _untested(
            "the models are not nested, since the extended model lacks some of the base model's "
            "columns. If it should have them, add them to `extended`."
        )._replace(**ratios)
    try:
        wald, note = wald_test(model.coef_[added], model.covariance_[np.ix_(added, added)]), ""
    except ValueError as error:
        wald, note = None, f"No Wald test. {error}"
    test, name = wald, "Wald test"
    with suppress(NoScoreTestError):
        score = hazards.score_test(added)
        if np.isfinite(score.statistic):
            test, name = WaldTest(score.statistic, score.df, score.p_value), "Score test"
    return MarkerEvidence(wald_test=wald, test=test, test_name=name, note=note, **ratios)


def _cross_fitted_test(base: CrossFit, extended: CrossFit, cause: int) -> WaldTest:
    """The one-sided score test of the gap between the two models' out-of-fold log hazards.

    The gap is added to the regression that `_null_model` gives.
    """
    lower, upper = base.log_hazards(0), extended.log_hazards(0)
    weight = read_outcome(base.fitter.y).weight * base.predictions[0][0].risk
    with silenced():
        null, X = _null_model(base, (lower + upper).mean(axis=0) / 2, cause)
        hazards = fitted_hazards(null)
        gap = _unexplained_in_folds(upper - lower, hazards.matrix(X), weight, extended.repeats)
        score = hazards.score_test_of_added(gap[:, None]) if np.abs(gap).max() > _NO_GAP else None
    z = float(score.z) if score and np.isfinite(score.statistic) else 0.0
    # Each fold's score is computed from the others' outcomes, which doubles the variance.
    z /= np.sqrt(2)
    return WaldTest(float(max(z, 0.0) ** 2), 1, float(ndtr(-z)))


def _null_model(base: CrossFit, mean_log_hazard: Floats, cause: int) -> tuple[Any, Any]:
    """A fitted, unpenalised regression that stands for the base model, and the table that it reads.

    It is the base model itself if possible; else a Cox model on its columns, or on a fixed model's
    log hazard. A learner has errors that any second fit would average out, with no marker. It is
    replaced by the mean of the two models, so that the extended model must be the better one.
    """
    X, y = base.candidate.X, base.fitter.y
    event = y["event"] & (y["cause"] == cause)
    columns: Floats | None = base.columns
    if ends_in_fixed(base.candidate.estimator):
        columns = base.log_hazards(0)[:1].T
    elif not _why_no_plain_regression(base) and has_scores(cause_specific(base.fits[0][0], X)[0]):
        return cause_specific(_fit_to_all(base), X)
    elif columns is None or base.chooses_by_outcome or event.sum() < 10 * columns.shape[1]:
        columns = mean_log_hazard[:, None]
    return IPWCoxRegressor().fit(columns, rewrite(y, event=event, cause=event)), columns


def _unexplained_in_folds(
    values: Floats, matrix: Floats, weight: Floats, repeats: list[Folds]
) -> Floats:
    """What a weighted regression on `matrix` in each fold leaves, averaged over the repeats.

    A fit errs in the direction opposite to its test rows' noise. Its error in the base model's
    own coefficients would therefore bias the test.
    """
    columns = np.column_stack([np.ones(len(matrix)), matrix - matrix.mean(axis=0)])
    columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
    root, left = np.sqrt(weight), values.copy()
    for own, folds in zip(left, repeats, strict=True):
        for _, test in folds:
            coef = np.linalg.lstsq(root[test, None] * columns[test], (root * own)[test])[0]
            own[test] -= columns[test] @ coef
    return left.mean(axis=0)


def plate_notes(base: Forecast | None, models: Iterable[Forecast], outcome: Outcome) -> list[str]:
    """Any note that the inputs which these models add to `base` are alike within matched sets."""
    others = base.inputs.matrix if base and base.inputs else np.zeros((len(outcome), 0))
    added: dict[bytes, tuple[str, Floats]] = {}
    for names, matrix, _ in filter(None, (model.inputs for model in models)):
        for j in np.flatnonzero(_outside_span(matrix, others)):
            added.setdefault(matrix[:, j].tobytes(), (names[j], matrix[:, j]))
    if not added:
        return []
    labels, columns = zip(*added.values(), strict=True)
    return list(filter(None, [plate_note(np.column_stack(columns), labels, others, outcome)]))


def _outside_span(columns: Floats, others: Floats) -> Bools:
    """Whether each column is more than a constant plus a combination of the others."""
    columns, others = columns - columns.mean(axis=0), others - others.mean(axis=0)
    left = np.linalg.norm(residuals(columns, others), axis=0)
    return left > 1e-6 * np.linalg.norm(columns, axis=0)


def _named(markers: Any, names: pd.Index, model: Any, X: Any) -> Ints:
    """The positions of the coefficients of these columns, or terms; one may have several."""
    covariates = fitted_hazards(model).covariates
    if getattr(model, "formula", None) is not None:
        terms = {term.name: term.columns for term in covariates.terms}
        listed = [markers] if isinstance(markers, str) else list(np.atleast_1d(markers))
        if any(name in terms and name not in as_frame(X).columns for name in listed):
            if unknown := [name for name in listed if name not in terms]:
                raise ValueError(
                    f"`markers` mixes terms with {examples(unknown)}. Name either columns of `X` "
                    f"or terms of the formula: {examples(list(terms), 20)}."
                )
            return np.unique(np.concatenate([terms[name] for name in listed]))
    elif not hasattr(model, "feature_names_in_") and len(names) == model.n_features_in_:
        return np.array(column_positions(names, markers, "markers"), dtype=np.intp)
    positions = column_positions(as_frame(X).columns, markers, "markers")
    return np.flatnonzero(covariates.uses[:, positions].any(axis=1))
