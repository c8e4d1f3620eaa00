"""Tuning for a log whose queues may each need a rule of their own."""
