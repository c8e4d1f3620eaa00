"""One-off jobs on either backend: reading history, publishing and resending."""
