"""Backtesting and tuning of closure rules."""
