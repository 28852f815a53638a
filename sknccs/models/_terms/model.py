"""What the regression models share: formulas, tests of terms and ratios between rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from sknccs._compat import withhold_from_selectors
from sknccs._numerics.normal import normal_quantile
from sknccs._tables import column_positions
from sknccs._typing import Bools, Floats, Ints
from sknccs._warnings import silenced
from sknccs.exceptions import ExtrapolationWarning
from sknccs.models._base import MISSING_HINT, SurvivalEstimator
from sknccs.models._formula.covariates import FormulaCovariates, learn_formula
from sknccs.models._formula.population import Population
from sknccs.models._hazards.penalty import is_by_name
from sknccs.models._scores import read_test, require_scores, term_score_tests
from sknccs.models._terms.contrasts import differences, read_rows
from sknccs.models._terms.covariates import ModelCovariates
from sknccs.models._terms.levels import Levels
from sknccs.models._terms.wald import tabulate_tests, wald_table
from sknccs.outcome._api import Outcome

_PART_OF_CURVE = "part of a curve: see `hazard_ratio`"
_NEGLIGIBLE = 0.05  # a relative difference between two SDs that is not worth a note


class RegressionModel(SurvivalEstimator):
    """Base class of the models with a linear predictor.

    A subclass sets `coef_`, defines `covariance_`, and may have a parameter `formula`. That is
    text, or the `_covariates` of a model already fitted with one, which then learns nothing anew.
    """

    _covariates: ModelCovariates
    _scale_notes: Sequence[tuple[int, str]] = ()
    # The parameters, if it has them, that list columns of `X` by name or position.
    _column_parameters: tuple[str, ...] = ("strata", "proxies", "auxiliary", "unpenalized")

    def _read_covariates(self, X: Any, keys: Sequence[int] = ()) -> Floats:
        formula = getattr(self, "formula", None)
        messages = {"missing_hint": MISSING_HINT, "owner": type(self).__name__}
        if formula is None:
            weight = self._outcome.weight
            self._covariates, matrix = ModelCovariates.learn(X, keys, weight=weight, **messages)  # type: ignore[assignment]
        elif isinstance(formula, FormulaCovariates):
            self._covariates, matrix = formula, formula.transform(X)
        else:
            self._covariates, matrix = learn_formula(formula, X, self._outcome, keys, **messages)
        self._levels = Levels(self._covariates.terms, matrix)
        self._scale_notes = _sample_scale_notes(matrix, self._outcome)
        self._note_columns(X)
        return matrix

    def _formula_matrix(
        self, X: pd.DataFrame, outcome: Outcome, keys: Sequence[int]
    ) -> tuple[Floats, list[str], Ints]:
        """For `Design.calibrate`: the formula's matrix, its names, and its columns of strata."""
        covariates, matrix = learn_formula(getattr(self, "formula", None), X, outcome, keys)
        return matrix, covariates.names, covariates.key_columns(keys)

    def _terms(self) -> ModelCovariates:
        return self._covariates

    def _with_columns(self, columns: pd.Index, added: list[str]) -> Self:
        extended, settings = clone(self), self.get_params(deep=False)
        # A position counted from the end, or one value for each column, must not shift.
        for name in self._column_parameters:
            if not isinstance(settings.get(name), str | None):
                positions = column_positions(columns, settings[name], name)
                extended.set_params(**{name: columns[positions].tolist()})
        if np.ndim(settings.get("alpha")) == 1 and not is_by_name(settings["alpha"]):
            extended.set_params(alpha=np.r_[settings["alpha"], np.zeros(len(added))])
        if (formula := settings.get("formula")) is not None:
            extended.set_params(formula=formula + "".join(f" + `{name}`" for name in added))
        return extended

    @property
    def coef_(self) -> Floats:
        """The coefficients, one for each of `coef_names_`."""
        if "coef_" not in self.__dict__:
            raise NotFittedError(f"This {type(self).__name__} has no `coef_`. Call `fit` first.")
        coef, covariates = self.__dict__["coef_"], self._covariates
        if (
            isinstance(covariates, FormulaCovariates)
            or not coef.shape[-1] == covariates.n_features == self.n_features_in_
            or np.isnan(coef).any()
        ):
            withhold_from_selectors()
        return coef

    @coef_.setter
    def coef_(self, coef: Floats) -> None:
        self.__dict__["coef_"] = coef

    @property
    def covariance_(self) -> Floats:
        raise NotImplementedError

    @property
    def feature_importances_(self) -> Floats:
        """For each column of `X`, the largest absolute coefficient that is made from it.

        scikit-learn's selectors use it. A column that defines strata ranks above all others, so
        that it is kept; one that a formula does not use gets 0.
        """
        check_is_fitted(self)
        size = np.abs(np.atleast_2d(self.coef_)).sum(axis=0)
        size[np.isnan(size)] = np.nextafter(np.nan_to_num(size).max(), np.inf)
        return np.array([size[column].max(initial=0.0) for column in self._covariates.uses.T])

    def test_terms(self, test: str = "wald") -> pd.DataFrame:
        """Test each term, by a joint test of its coefficients.

        A term is a column of `X` or a term of the formula. Each test is adjusted for all other
        terms, so next to an interaction a main effect is that at the other factor's reference
        level, or where it is 0.

        Parameters
        ----------
        test : {"wald", "score"}, default="wald"
            "wald" uses `covariance_`, and so agrees with the intervals. "score" refits the model
            without the term, and compares the term's score there with its design variance. It
            needs no allowance for a small study, and so has more power there, above all for a
            term with many coefficients. `IPWCoxRegressor`, `CaseCohortCox` and `LangholzBorgan`
            have it.

        Returns
        -------
        DataFrame
            Indexed by `term`, with the chi-squared `statistic`, `df` and `p_value`. A spline also
            has a row ``"<term>: non-linear"``, against a straight line. Quantile groups also have
            ``"<term>: trend"``, for the slope of their coefficients on the group's number, fitted
            by generalised least squares; the score test adds that number to the model without the
            groups. A term that strata or matching absorb has `df` 0.

        Examples
        --------
        >>> from sknccs import IPWCoxRegressor, NCCSampler
        >>> from sknccs.datasets import load_flchain
        >>> X, y = NCCSampler(random_state=0).fit_resample(*load_flchain())
        >>> model = IPWCoxRegressor(formula="quantiles(log_kappa) + spline(age)").fit(X, y)
        >>> model.test_terms()["df"]
        term
        quantiles(log_kappa)           3
        quantiles(log_kappa): trend    1
        spline(age)                    3
        spline(age): non-linear        2
        Name: df, dtype: int64
        """
        check_is_fitted(self)
        if read_test(test) == "score":
            fit = getattr(self._hazards(), "fit", None)
            require_scores(fit)
            return tabulate_tests(term_score_tests(fit, self._covariates.terms))
        if self._is_penalised:
            raise ValueError(
                "A penalised fit has no Wald tests: they would ignore the shrinkage. Fit with "
                "`alpha=0`."
            )
        return self._tabulate(lambda *fit: wald_table(self._covariates.terms, *fit))

    def hazard_ratio(self, X: Any, reference: Any, *, confidence: float = 0.95) -> pd.DataFrame:
        """Compare each row of `X` with one reference row.

        Only the columns to compare are needed, and any that they interact with. A column that just
        one of `X` and `reference` has is taken to be the same in both.

        Parameters
        ----------
        X : DataFrame, dict or array of shape (n, n_features)
            Raw values, as in `fit`: a formula is applied to them.
        reference : dict, Series or table of one row
        confidence : float, default=0.95

        Returns
        -------
        DataFrame
            `hazard_ratio` and its Wald limits `lower` and `upper`, with the index of `X`. A
            penalised fit has no limits. `TimeSpecificGLM` gives the ratio that its `summary`
            does, and adds the horizon to the index if `times` is a list.

        Examples
        --------
        >>> from sknccs import IPWCoxRegressor, NCCSampler
        >>> from sknccs.datasets import load_flchain
        >>> X, y = NCCSampler(random_state=0).fit_resample(*load_flchain())
        >>> model = IPWCoxRegressor(formula="spline(age) + sex").fit(X, y)
        >>> model.hazard_ratio({"age": [60, 70, 80]}, {"age": 60})["hazard_ratio"].round().tolist()
        [1.0, 5.0, 20.0]
        """
        check_is_fitted(self)
        z, covariates, ratio = normal_quantile(confidence), self._covariates, self._ratio_name()
        rows = read_rows(X, "X", covariates)
        estimated = ~np.isnan(np.atleast_2d(self.coef_)[0])
        reference = read_rows(reference, "reference", covariates)
        # A ratio per ten years may be asked for as age 10 against age 0, whatever the ages were.
        with silenced(ExtrapolationWarning):
            change = differences(covariates, rows, reference, estimated)

        def table(coef: Floats, covariance: Floats) -> pd.DataFrame:
            log_ratio = change @ np.nan_to_num(coef)
            variance = np.einsum("ij,ij->i", change @ np.nan_to_num(covariance), change)
            margin = np.nan if self._is_penalised else z * np.sqrt(np.maximum(variance, 0))
            columns = {ratio: log_ratio, "lower": log_ratio - margin, "upper": log_ratio + margin}
            with np.errstate(over="ignore"):
                return np.exp(pd.DataFrame(columns, index=rows.index))

        return self._tabulate(table)

    def _ratio_name(self) -> str:
        """What ``exp(coef_)`` is called."""
        return "hazard_ratio"

    def _tabulate(self, table: Callable[[Floats, Floats], pd.DataFrame]) -> pd.DataFrame:
        """A table made from the coefficients and their covariance."""
        return table(self.coef_, self.covariance_)

    def _with_term_notes(self, notes: list[str]) -> list[str]:
        """The remarks on the coefficients, with those on curves and on scales added."""
        notes = list(notes)
        for j, note in self._scale_notes:
            notes[j] = "; ".join(filter(None, [notes[j], note]))
        for term in self._covariates.terms:
            for j in term.columns if term.is_curve else ():
                notes[j] = "; ".join(filter(None, [_PART_OF_CURVE, notes[j]]))
        return notes

    def _with_reference_levels(self, summary: pd.DataFrame) -> pd.DataFrame:
        """A table of the coefficients, with the reference levels and the counts added."""
        return self._levels.add_to(summary, *self._counted_rows())

    def _counted_rows(self) -> tuple[Ints, Bools, Ints | None]:
        """Whom a table counts as cases and controls: see `count_people`."""
        rows = np.flatnonzero(self._outcome.weight != 0)
        return rows, self._outcome.follow_up.event[rows], self._outcome.person


def _sample_scale_notes(matrix: Floats, outcome: Outcome) -> list[tuple[int, str]]:
    """A note for each column with a mean of 0 and an SD of 1 in the sample, but not in the cohort.

    Predictions are right on any scale, so this is no warning. Only "per SD" would be wrong.
    """
    n = len(matrix)
    weights_vary = outcome.weight.min() < outcome.weight.max()  # False for NaN: no weights at all
    if n != len(outcome) or not outcome.is_sample or not weights_vary:
        return []
    centred = np.flatnonzero(np.abs(np.ones(n) @ matrix) < 1e-6 * n)
    if not len(centred):
        return []
    columns, weight = matrix[:, centred], Population(outcome).weights("cohort")
    mean = np.average(columns, axis=0, weights=weight)
    cohort_sd = np.sqrt(np.average((columns - mean) ** 2, axis=0, weights=weight))
    # The divisor of the variance may have been n or n - 1.
    is_unit = np.abs(columns.var(axis=0) - 1) < 1 / n + 1e-6
    return [
        (int(j), f"per SD of the sample, {1 / sd:.2f} times the cohort's: see `IPWTransformer`")
        for j, sd in zip(centred[is_unit], cohort_sd[is_unit], strict=True)
        if sd > 0 and abs(1 / sd - 1) > _NEGLIGIBLE
    ]
