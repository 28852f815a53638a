"""The conditional likelihood of matched sets, with Langholz and Borgan's baseline."""
