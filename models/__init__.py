"""The mathematics of a conversation as a Hawkes cluster. Arrays in and out."""

from .errors import EbbtideError
from .model import BUILT_IN, Model, load_model

__all__ = ["BUILT_IN", "EbbtideError", "Model", "load_model"]
