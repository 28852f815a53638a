"""Weights, their variance and their replicates: sampling, then failed assays, then raking."""
