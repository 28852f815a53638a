"""Readers of nested case-control studies that were drawn elsewhere."""
