"""The manual's page on configuration: python -m lyapx.files.config.manual > docs/configuration.rst"""

import inspect
import re
import textwrap

from lyapx.files.config.options import Option, options_of
from lyapx.files.config.schema import SECTIONS

_INTRODUCTION = """\
.. Generated from the schema by: python -m lyapx.files.config.manual > docs/configuration.rst

Configuration
=============

One INI file drives every command. Only two keys are required:

.. code-block:: ini

    [input]
    deltas = Delta/

    [output]
    directory = out

``lyapx-inspect PATH --write-config FILE`` writes a starting config for a set of delta files.
``--set section.key=value`` overrides one key for one command, and can be repeated.

Syntax
------

- Letter case does not matter in sections, keys and choices. Comments start with ``#`` or ``;``, on a
  line of their own or after a space. A blank value means the default.
- Lists take spaces or commas, and continue on indented lines. ``linear(first, last, count)`` and
  ``log(first, last, count)`` stand for runs of numbers, as in ``theta = 0 log(2e-4, 0.05, 20)``.
- Relative paths start from the config's folder, also in ``--set``. ``~`` and ``$VARIABLE`` are expanded,
  and ``$$`` is a dollar sign. Quote a name that has spaces or commas.
- The file may be UTF-8 or UTF-16, with any line ends.
- An unknown key is refused, with the nearest valid one. So is a key set twice, and a value that betrays
  the wrong unit, such as θ in degrees or k∥ in h/Mpc.
- Text tables take spaces, tabs, commas or semicolons between columns, comments, and a header line. They
  may be gzipped. A comma that could be either a decimal point or a thousands separator is refused.

Below, *redoes* names the first stage whose result depends on the key. The later stages follow it.
"""


def manual() -> str:
    """The page, in reStructuredText."""
    parts = [_INTRODUCTION]
    for name, section in SECTIONS.items():
        summary = (inspect.getdoc(section) or "").split("\n\n")[0]
        parts.append(f"[{name}]\n{'-' * (len(name) + 2)}\n\n{_escaped(summary)}\n")
        parts += [_entry(key, option) for key, option in options_of(section).items()]
    return "\n".join(parts)


def _entry(key: str, option: Option) -> str:
    default = f"default ``{option.default}``" if option.default else "blank by default"
    if option.default is None:
        default = "required"
    facts = "; ".join([option.parser.kind, default] + [f"redoes {option.stage}"] * bool(option.stage))
    text = f"{_escaped(option.help)} ({facts})"
    body = textwrap.fill(text, 104, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
    return f"``{key}``\n{body}\n"


def _escaped(text: str) -> str:
    """Outside literals, bars and stars would be markup."""
    return re.sub(r"``.*?``|[|*]", lambda match: match[0] if len(match[0]) > 1 else "\\" + match[0], text)


if __name__ == "__main__":
    print(manual(), end="")
