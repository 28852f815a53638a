"""Refitting an estimator many times: perturbation and seeds."""
