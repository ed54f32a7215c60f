"""Files, their formats and migrations."""
