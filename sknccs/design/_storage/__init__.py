"""Designs as files. The format is set out in docs/file_format.md."""
