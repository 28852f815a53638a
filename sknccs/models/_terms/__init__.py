"""The terms of a regression model, and the tables and tests that are made from them."""
