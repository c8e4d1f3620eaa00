"""The analyst's one-page report."""
