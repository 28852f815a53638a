"""Evidence in a table's columns on whether its rows belong to the people they are paired with."""
