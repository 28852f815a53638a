"""The tables, curves and tests of a paper, from a sample and its design."""
