"""Ready-made jq programs that read vendors' records."""

from importlib.resources import files

from ....models.errors import EbbtideError

PRESETS = (
    "chatwoot",
    "intercom",
    "tiledesk",
    "twilio",
    "amazon-connect",
    "sunshine",
    "rocketchat",
    "livechat",
)


def program_of(name: str) -> str:
    """The preset's jq text. Its first line is a comment that says what it reads."""
    if name not in PRESETS:
        raise EbbtideError(f"there is no preset {name!r}; the presets are {', '.join(PRESETS)}")
    return files(__name__).joinpath(f"{name}.jq").read_text(encoding="utf-8")
