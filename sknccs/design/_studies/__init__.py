"""The record of each kind of draw, behind the `Study` protocol, and the recipe that joins them."""
