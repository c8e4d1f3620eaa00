"""Reading logs from files as people have them."""

from .reader import read_log

__all__ = ["read_log"]
