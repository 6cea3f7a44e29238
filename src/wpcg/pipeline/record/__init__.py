"""Run folders: the record of every run."""
