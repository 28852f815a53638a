"""Refitting an estimator many times: perturbation, seeds and parallel runs."""
