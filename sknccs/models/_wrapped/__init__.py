"""Other libraries' estimators, fitted with a design's weights."""
