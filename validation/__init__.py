"""Recomputes published and reference results with mixprobit. Run `python -m validation --help`."""
