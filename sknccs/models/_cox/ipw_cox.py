"""The Cox model with inverse probability weights."""

from __future__ import annotations

from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from sknccs._tables import as_frame, column_positions
from sknccs._typing import Array, Floats, Ints
from sknccs.design._api import RakingModel
from sknccs.models._cox.fit import CoxFit
from sknccs.models._hazards.model import ProportionalHazardsModel
from sknccs.models._hazards.penalty import Penalty
from sknccs.outcome._api import Outcome


class CoxData(NamedTuple):
    """The arguments of `CoxFit` that do not depend on the penalty."""

    matrix: Floats
    names: list[str]
    outcome: Outcome
    strata_columns: Ints
    offset_columns: Ints
    efron: bool

    def fit(self, **options: Any) -> CoxFit:
        return CoxFit(**self._asdict(), **options)


class IPWCoxRegressor(RakingModel, ProportionalHazardsModel):
    """Cox regression in which each sampled person stands for others in the cohort.

    With the design's weights w, the coefficients b maximise::

        sum over events i of w_i [x_i b - log(sum over j at risk at t_i of w_j exp(x_j b))]
        - sum over columns of alpha [l1_ratio |b| + (1 - l1_ratio) b^2 / 2]

    The baseline is Breslow's estimator with the same weights, so absolute risks are those of
    the cohort. The matched sets are not used, and matching variables can be covariates.

    Parameters
    ----------
    alpha : float, array-like of shape (n_features,), dict or Series, default=0.0
        The strength of the penalty: one number, one for each column of `X`, or one for each
        named column, the others going unpenalised. It acts on the coefficients as they are, so
        scale the columns first. The scale is that of scikit-survival's `CoxPHSurvivalAnalysis`;
        an `alpha` of its `CoxnetSurvivalAnalysis` is this one divided by the number of rows (for
        a sample, by the sum of the weights). `IPWCoxRegressorCV` scales and tunes by itself.
    l1_ratio : float, default=0.0
        0 is ridge, 1 is the lasso, and anything between is the elastic net.
    ties : {"breslow", "efron"}, default="breslow"
        How tied event times are handled, in the likelihood and in the baseline.
    strata : column name or position, or a list of them, optional
        Columns of `X` whose combinations each get a baseline hazard, and no coefficient. Many
        small strata leave each case few sampled controls, which biases the coefficients away from
        0. The bias is estimated, and more than half a standard error gives a warning.
    variance : {"design", "large-sample", "robust"}, default="design"
        "robust" is the sandwich estimator, clustered by person, as in R. "large-sample" also
        allows for how the sample was drawn, which under matching gives narrower intervals. Both
        are too small when a few controls must stand for a skewed or rare covariate. "design"
        adds what they miss, which is nothing in a full cohort and fades as a study grows.
    formula : str, optional
        The model's terms, such as ``"spline(marker) + age * sex"``; see
        :doc:`/how_to/formulas`. Other columns of `X` are then ignored, except `strata`. By
        default each column is a term.
    unpenalized : column name or position, or a list of them, optional
        Columns of `X` that `alpha` leaves alone, such as the known risk factors. Every other
        column is penalised, also those that a pipeline adds. A term of `formula` is left alone if
        all the columns that it is made from are.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Log hazard ratios, NaN for the columns in `strata`.
    coef_names_ : ndarray of shape (n_coefficients,)
        The columns of `X`; a text or categorical one gives names such as ``"smoking[former]"``
        for each level but its first.
    covariance_ : ndarray of shape (n_coefficients, n_coefficients)
        Under ridge it is the sampling variance of the shrunken coefficients, and says nothing
        of their bias. Under the lasso or the elastic net it is NaN.
    standard_errors_ : ndarray of shape (n_coefficients,)
    reference_time_ : float
    unique_times_ : ndarray
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Notes
    -----
    A fitted model holds its training rows and, through the design, follow-up data of the whole
    cohort. Pass on the result of `to_risk_equation` in its place.

    Examples
    --------
    >>> import pandas as pd
    >>> from sknccs import IPWCoxRegressor, make_outcome
    >>> X = pd.DataFrame({"marker": [2.1, 0.4, 1.7, 0.9, 1.2, 0.3, 1.9, 0.8]})
    >>> y = make_outcome([1, 1, 1, 0, 1, 0, 0, 0], [1, 2, 3, 4, 5, 6, 7, 8])
    >>> model = IPWCoxRegressor().fit(X, y, sample_weight=[1, 1, 1, 4, 1, 6, 2, 6])
    >>> model.summary()[["hazard_ratio", "lower", "upper"]].round(1)
               hazard_ratio  lower  upper
    covariate
    marker              4.7    0.5   42.2
    >>> model.predict_cumulative_risk(X.head(2), times=5).round(2)
    array([0.65, 0.07])
    """

    _has_scores = True

    def __init__(
        self,
        *,
        alpha: Any = 0.0,
        l1_ratio: float = 0.0,
        ties: str = "breslow",
        strata: Any = None,
        variance: str = "design",
        formula: str | None = None,
        unpenalized: Any = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.ties = ties
        self.strata = strata
        self.variance = variance
        self.formula = formula
        self.unpenalized = unpenalized

    @property
    def _is_reweightable(self) -> bool:  # type: ignore[override]
        # A lasso's selection does not follow from influence values, nor need a subclass's `fit`.
        return not self.l1_ratio and type(self).fit is IPWCoxRegressor.fit

    def _fit(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> CoxFit:
        variance = self._check_option("variance", ("design", "large-sample", "robust"))
        _, data = self._read(X, y, sample_weight)
        return data.fit(
            penalty=Penalty.read(self.alpha, self.l1_ratio, self.unpenalized, self._covariates),
            robust=variance == "robust",
            small_study=variance == "design",
        ).warn_if_small()

    def _read(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> tuple[Array, CoxData]:
        """The `y` that goes with the rows of `X`, and what a fit needs of both."""
        efron = self._check_option("ties", ("breslow", "efron")) == "efron"
        X = as_frame(X)
        y, outcome = self._read_outcome(X, y, sample_weight)
        keys = column_positions(X.columns, self.strata, "strata")
        matrix, covariates = self._read_covariates(X, keys), self._covariates
        outcome.single_event(
            type(self).__name__,
            "Wrap it in `CompetingRisks`, or make the other causes censored with `make_outcome`.",
        )
        strata, offsets = covariates.key_columns(keys), covariates.offset_columns
        return y, CoxData(matrix, covariates.names, outcome, strata, offsets, efron)
