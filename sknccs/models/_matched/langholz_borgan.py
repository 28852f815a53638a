"""Conditional logistic regression with Langholz and Borgan's baseline hazard."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sknccs._tables import as_frame, examples
from sknccs._typing import Floats, Ints
from sknccs._warnings import warn
from sknccs.design._api import MatchedSetsView
from sknccs.exceptions import DesignWarning
from sknccs.models._equation.risk_equation import RiskEquation
from sknccs.models._hazards.model import HazardRows, ProportionalHazardsModel
from sknccs.models._hazards.penalty import Penalty
from sknccs.models._matched.columns import (
    MatchingStrata,
    caliper_columns,
    constant_within_sets,
    key_positions,
    matched_columns,
)
from sknccs.models._matched.fit import MatchedFit
from sknccs.models._matched.likelihood import NOTABLE_BIAS
from sknccs.outcome._api import carries_design, check_aligned, read_outcome, training_outcome

_MATCHED = "fixed by matching: no coefficient"
_HELD = "made from a caliper variable: estimated by the weighted Cox model"
_INFLATED = "made from a caliper variable: an adjustment only, as the caliper inflates it"
_THIN_SHARE = 0.1


class LangholzBorgan(ProportionalHazardsModel):
    """Conditional logistic regression on the matched sets, with absolute risks.

    The coefficients b maximise the conditional likelihood, in which each case is compared with
    its own controls; a set with several tied cases has the exact one. Each case then adds::

        d / (N(t) * mean of exp(x b) over the case and its controls)

    to the baseline hazard of its matching stratum (Langholz and Borgan 1997). N(t) is the number
    at risk in that stratum, and d the number of events that the case stands for: 1, unless only
    some events are cases or some assays failed.

    Parameters
    ----------
    strata : {"auto", None}, default="auto"
        "auto" gives each exact-matching stratum its own baseline. None pools them, with the whole
        cohort at risk, and warns: risks are then biased if the matching variables affect them.
    alpha : float, array-like of shape (n_features,), dict or Series, default=0.0
        The strength of the penalty, as in `IPWCoxRegressor`.
    formula : str, optional
        The model's terms, as in `IPWCoxRegressor`. Exact-matching variables need not be in it:
        they are found among the columns of `X`.
    caliper : {"auto", "conditional"}, default="auto"
        Where the coefficients of caliper variables come from; see the notes. "conditional" takes
        nothing from the weighted model, and so equals R's ``clogit``. Its absolute risks are
        biased, and warn.
    l1_ratio : float, default=0.0
        0 is ridge, 1 is the lasso, and anything between is the elastic net.
    unpenalized : column name or position, or a list of them, optional
        Columns of `X` that `alpha` leaves alone, as in `IPWCoxRegressor`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Log hazard ratios, NaN for the columns that exact matching held fixed.
    coef_names_ : ndarray of shape (n_coefficients,)
    covariance_ : ndarray of shape (n_coefficients, n_coefficients)
        The inverse of the information, plus what caliper variables bring. Under ridge it is the
        sampling variance of the shrunken coefficients, and under the lasso NaN.
    standard_errors_ : ndarray of shape (n_coefficients,)
    log_likelihood_ : float
        As R's ``clogit`` gives it: maximised over every column, caliper variables too. For a
        penalised fit it is taken at `coef_`, without the penalty. Weighted sets have none.
    reference_time_ : float
    unique_times_ : ndarray
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Defined when the columns of `X` have names that are all strings.

    Notes
    -----
    `y` must come from an `NCCDesign` that has its sets, for the outcome that they were drawn for.
    `sample_weight` is refused. With `NCCDesign.from_matched` there are hazard ratios only.

    **Matching variables** belong in `X`, as they are, scaled or one-hot encoded, because they say
    which baseline a row has. Without them hazard ratios are unchanged, but asking for a risk is
    an error. A stratum of the design that has no case among the training rows gets a risk of 0
    and a warning. A stratum that the design does not have is an error; if the columns were
    transformed, it cannot be told from one that has no training rows.

    **Caliper variables** belong in `X` too. The conditional likelihood inflates their effect,
    since the caliper is centred on the case, so it is taken from the weighted Cox model, and
    intervals allow for that. The same goes for their squares, splines and bands, and for products
    with other matching variables. These columns are found by their values, whatever their names,
    and `summary` marks them. An interaction with any other covariate is conditional.
    Other columns keep their conditional coefficients, which a wide caliper can bias by a few
    percent if they go closely with its variable; `IPWCoxRegressor` has no such bias.

    **Counter-matched sets** give each member the offset log(n / m), where the set took m of the n
    at risk in the member's level. The mean in the baseline weighs members by n / m.

    **Other protocols.** The conditional likelihood is biased if controls never become cases, which
    gives a warning. If they are never reused, it is biased only for covariates that go with the
    time of entry; the bias is estimated, and more than a quarter of a standard error warns.

    **Covariates as of the index date** come from ``design.align(table, set_column=...)``. A risk
    then holds the given covariates fixed over its window. Such a fit has no weights, so caliper
    variables keep their conditional coefficients, and there are no absolute risks under calipers
    or in a fold or subgroup.

    **Folds and subgroups** keep each set whose case is there, with the controls who are there.
    N(t) is then the weighted count of the rows at risk, except in a stratum that is there whole.
    Follow-up in `y` may be cut short.

    If the chance of being a case varies within a matching stratum (`case_strata`), each set is
    weighted by its inverse and the variance is a sandwich.

    A fitted model holds its training rows and, through the design, follow-up data of the whole
    cohort. Pass on the result of `to_risk_equation` in its place.

    References
    ----------
    Langholz B, Borgan Ø. Estimation of absolute risk from nested case-control data. Biometrics
    1997; 53: 767-774.

    Examples
    --------
    >>> from sknccs import LangholzBorgan, NCCSampler
    >>> from sknccs.datasets import load_flchain
    >>> cohort, y = load_flchain()
    >>> design = NCCSampler(n_controls=2, match="sex", random_state=0).fit(cohort, y).design_
    >>> X, y_ncc = design.align(cohort[["age", "sex", "log_kappa"]])
    >>> model = LangholzBorgan().fit(X, y_ncc)
    >>> model.summary()["hazard_ratio"].round(1).to_dict()
    {'age': 1.1, 'sex': nan, 'log_kappa': 2.2}
    >>> model.predict_cumulative_risk(X, times=[5, 10]).shape == (len(X), 2)
    True
    """

    _hazard: MatchedFit
    _has_scores = True
    _compares_within_sets = True

    def __init__(
        self,
        *,
        strata: str | None = "auto",
        alpha: Any = 0.0,
        formula: str | None = None,
        caliper: str = "auto",
        l1_ratio: float = 0.0,
        unpenalized: Any = None,
    ) -> None:
        self.strata = strata
        self.alpha = alpha
        self.formula = formula
        self.caliper = caliper
        self.l1_ratio = l1_ratio
        self.unpenalized = unpenalized

    def _fit(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> MatchedFit:
        pooled, owner = self._check_option("strata", ("auto", None)) is None, type(self).__name__
        is_conditional = self._check_option("caliper", ("auto", "conditional")) == "conditional"
        if sample_weight is not None:
            raise ValueError(
                f"{owner} takes no `sample_weight`: it compares cases with their own controls, "
                "and gets the numbers at risk from the design. Select rows for a subgroup, or "
                "use `IPWCoxRegressor`."
            )
        X = as_frame(X)
        if y is not None and not carries_design(training_outcome(X, y)):
            check_aligned(X, y, read_outcome(y))
            # Refused here, ahead of the warning that such a `y` is taken for a full cohort.
            MatchedSetsView(read_outcome(y), owner)
        _, outcome = self._read_outcome(X, y, None, need_weights=False)
        sets = MatchedSetsView(outcome, owner)
        matrix = self._read_covariates(X, key_positions(X, sets, self.formula is not None))
        outcome.single_event(
            owner, "Wrap it in `CompetingRisks`, or set `event` to False for the other causes."
        )
        covariates = self._covariates
        matched = matched_columns(matrix, sets)
        from_calipers, self._absent_calipers = caliper_columns(X, matrix, covariates, sets)
        self._from_calipers = from_calipers = from_calipers & ~matched
        from_calipers[covariates.offset_columns] = False
        matched[covariates.offset_columns] = False
        # The weighted model, which gives those columns their coefficients, needs whole follow-up.
        held = from_calipers & (not is_conditional and not sets.at_index_dates)
        if (unvarying := from_calipers & ~held).any():
            unvarying &= constant_within_sets(matrix, sets)  # as a wide band of age may be
        if pooled:
            _warn_of_pooling(sets)
            strata = MatchingStrata.pooled(matrix)
        else:
            strata = MatchingStrata.learn(X, matrix, covariates, matched, sets)
        fit = MatchedFit(
            matrix,
            covariates.names,
            sets,
            matched=matched | unvarying,
            held=held,
            offset_columns=covariates.offset_columns,
            matching_strata=strata,
            pooled=pooled,
            penalty=Penalty.read(self.alpha, self.l1_ratio, self.unpenalized, covariates),
        )
        if sets.multiplier is None:
            _warn_if_cases_were_excluded(sets)
            _warn_of_no_reuse(fit.bias_from_no_reuse(), covariates.names)
            fit.warn_if_held_are_biased()
        self._warnings_given: set[Any] = set()
        return fit

    @property
    def log_likelihood_(self) -> float:
        """The log conditional likelihood at its maximum, for likelihood-ratio tests."""
        check_is_fitted(self)
        if not self._hazard.sets.weights.are_equal:
            raise AttributeError(
                "This fit has no `log_likelihood_`: its sets are weighted, because the chance of "
                "being a case varies, and a weighted likelihood gives no likelihood-ratio test. "
                "Use `test_terms`."
            )
        return self._hazard.log_likelihood

    def predict(self, X: Any) -> Floats:
        """Predict a risk score: higher is riskier.

        The score is the linear predictor ``x @ coef_`` plus the log ratio of the stratum's
        cumulative hazard at `reference_time_` to the mean over the strata, so that it ranks
        people across strata as their risks by then do. A stratum with no case by then counts as
        half the lowest of the others.

        If the matching variables were not in `X`, or the fit gives no absolute risks, it is the
        linear predictor alone. It then leaves their effect out, and so does `score`.

        Parameters
        ----------
        X : DataFrame or array of shape (n, n_features)

        Returns
        -------
        ndarray of shape (n,)
        """
        matrix = self._matrix(X)
        score, stratum = matrix @ np.nan_to_num(self.coef_), self._strata_of(matrix, X)
        if self._hazard.has_baselines and self._hazard.matching_strata.n_baselines > 1:
            score += self._hazard.baseline.stratum_scores[stratum]
        return score

    def to_risk_equation(self, times: ArrayLike, *, interpolate: bool = False) -> RiskEquation:
        """Reduce the model to an equation that can be shared without anyone's data.

        The parameters and the result are as in `IPWCoxRegressor.to_risk_equation`. The equation
        knows only the matching strata that had training rows.
        """
        check_is_fitted(self)
        self._warn_of_bias()
        return super().to_risk_equation(times, interpolate=interpolate)

    def _strata_of(self, matrix: Floats, X: Any) -> Ints:
        return self._hazard.matching_strata.of_rows(matrix, X, self._covariates)

    def _rows(self, X: Any, *, quiet: bool = False) -> HazardRows:
        rows = super()._rows(X, quiet=quiet)
        self._warn_of_bias()
        return rows

    def _warn_of_bias(self) -> None:
        """Say what biases this fit's absolute risks, when they are first asked for."""
        if (inflated := self._from_calipers & ~self._hazard.held).any():
            warn(
                'With `caliper="conditional"` the coefficients of '
                f"{examples(self.coef_names_[inflated].tolist())} are not their effects, since the "
                "caliper is centred on the case, so absolute risks are biased. Use "
                '`caliper="auto"`.',
                DesignWarning,
                key="conditional caliper",
                given=self._warnings_given,
            )
        if self._absent_calipers:
            warn(
                f"The study was matched within a caliper on {examples(self._absent_calipers)}, "
                "which was not found among the columns of `X` by its values. Absolute "
                "risks are biased if it affects them: add it to `X` and to any `formula`, and fit "
                "again.",
                DesignWarning,
                key="caliper variable absent",
                given=self._warnings_given,
            )
        if (share := self._hazard.set_baseline.share_thinly_counted) > _THIN_SHARE:
            warn(
                f"For {share:.0%} of the cases, the number at risk in the matching stratum had to "
                "be estimated from a handful of rows, so absolute risks may be far too high. Fit "
                "on all the rows of a design that has its cohort, or use `IPWCoxRegressor`.",
                DesignWarning,
                key="thinly counted",
                given=self._warnings_given,
            )

    def _notes(self) -> list[str]:
        sources = np.select(
            [np.isnan(self.coef_), self._hazard.held, self._from_calipers],
            [_MATCHED, _HELD, _INFLATED],
            "",
        )
        return [
            "; ".join(filter(None, notes))
            for notes in zip(sources.tolist(), super()._notes(), strict=True)
        ]


def _warn_if_cases_were_excluded(sets: MatchedSetsView) -> None:
    if sets.excludes_cases:
        warn(
            'With `later_cases="exclude"`, the controls are healthier than the people at risk, so '
            "the conditional likelihood is biased: it puts hazard ratios too far from 1, by more "
            "the commoner the event. Use `IPWCoxRegressor`, whose weights allow for the protocol.",
            DesignWarning,
        )


def _warn_of_no_reuse(bias: Floats, names: list[str]) -> None:
    if (notable := np.abs(bias) > NOTABLE_BIAS).any():
        warn(
            "With `reuse_controls=False`, people who entered early had often left the pools, so "
            "the conditional likelihood is biased for covariates that go with the time of entry: "
            f"for {examples(np.array(names)[notable].tolist())}, by up to about "
            f"{np.abs(bias).max():.1f} standard errors. Use `IPWCoxRegressor`, whose weights allow "
            "for the protocol.",
            DesignWarning,
            key="bias from no reuse",
        )


def _warn_of_pooling(sets: MatchedSetsView) -> None:
    if sets.matching is not None and len(sets.matching.levels) > 1:
        warn(
            f"The study was matched on {examples(sets.matching.levels.columns)}, but "
            "`strata=None` pools their baselines, so absolute risks are biased if they affect "
            'the hazard. Use `strata="auto"`.',
            DesignWarning,
            key="pooled baselines",
        )
