"""Likelihoods and the solvers that maximise them."""
