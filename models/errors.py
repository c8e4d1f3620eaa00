"""The one exception that means "your input is wrong", as opposed to a bug."""

from pydantic import ValidationError

_SHOWN_CHARACTERS = 60


class EbbtideError(ValueError):
    """Bad input. The message names the cause and is fit to show to a user."""


def explain(error: ValidationError, *, show_values: bool = True) -> str:
    """One line for a pydantic error: each field, what was needed and, if allowed, what came."""
    causes = []
    for detail in error.errors(include_url=False)[:5]:
        field = ".".join(map(str, detail["loc"]))
        cause = detail["msg"].removeprefix("Value error, ")
        if show_values and field and not isinstance(detail["input"], dict | list):
            cause += f" (got {repr(detail['input'])[:_SHOWN_CHARACTERS]})"
        causes.append(f"{field}: {cause}" if field else cause)
    return "; ".join(causes)
