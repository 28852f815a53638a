"""Transformers that turn a laboratory's results into markers."""
