"""Reading logs from files as people have them."""

from .options import Reading
from .reader import read_log

__all__ = ["Reading", "read_log"]
