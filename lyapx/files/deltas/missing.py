"""Asking for what the files do not record."""

from lyapx.errors import LyapxError


class MissingKeys(LyapxError):
    """The files cannot be read until the config sets some keys. `reasons` explains each "section.key"."""

    def __init__(self, reasons: dict[str, str], place: str = "") -> None:
        super().__init__(reasons, place)
        self.reasons, self.place = reasons, place

    def __str__(self) -> str:
        requests = "".join(f"\n  {key}: {reason}" for key, reason in self.reasons.items())
        return f"{self.place} cannot be read until the config sets{requests}"
