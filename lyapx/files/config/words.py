"""Quoting and splitting of config values."""

import re

# A word is a run of quoted pieces, as in a shell, or bare text.
_PIECE = r""""[^"]*"|'[^']*'"""
_WORD = re.compile(rf"(?:{_PIECE})+(?![^\s,])|[^\s,]+")


def quote(word: str) -> str:
    """The word, in quotes if it would not otherwise read back whole."""
    if word and not re.search(r"""[\s,;#"'“”„‘’\[\]()]|\\$""", word):
        return word
    return "".join(f"'{piece}'" if '"' in piece else f'"{piece}"' for piece in re.split('("+)', word))


def unquote(text: str) -> str:
    """The text without the quotes, if any, that enclose all of it."""
    if re.fullmatch(rf"(?:{_PIECE})+", text):
        return "".join(piece[1:-1] for piece in re.findall(_PIECE, text))
    return text


def split_words(text: str) -> list[str]:
    """The items of a list separated by spaces or commas, with or without quotes and enclosing brackets."""
    text = text.strip()
    if re.fullmatch(r"\[[^\[\]]*\]|\([^()]*\)", text):
        text = text[1:-1]
    return [unquote(word) for word in _WORD.findall(text)]
