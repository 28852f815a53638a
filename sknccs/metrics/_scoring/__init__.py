"""Scorers: the metrics applied to a fitted model's predictions."""
