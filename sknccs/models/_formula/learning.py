"""Old location of two functions."""

from __future__ import annotations

from sknccs.models._formula.covariates import formula_columns, learn_formula

__all__ = ["formula_columns", "learn_formula"]
