"""Readers that turn users' sets, masks and arguments into a recipe, or into a changed one."""
