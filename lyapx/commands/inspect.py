"""Say what some delta files hold, and which keys a config for them needs."""

import argparse
import logging
import sys
from pathlib import Path

from lyapx.commands.common import execute
from lyapx.errors import LyapxError
from lyapx.files.hdf5 import atomic
from lyapx.tasks.inspection import describe, inspect, starting_config
from lyapx.version import __version__

SAMPLE_FILES = 20


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="folders, files or globs")
    parser.add_argument("--all", action="store_true", help=f"read every file, not a sample of {SAMPLE_FILES}")
    parser.add_argument("--write-config", type=Path, metavar="FILE", help="write a starting config")
    parser.add_argument(
        "--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="a setting; repeatable"
    )
    parser.add_argument("--version", action="version", version=f"lyapx {__version__}")
    args = parser.parse_args(argv)
    return execute(lambda _: _inspect(args))


def _inspect(args: argparse.Namespace) -> None:
    if args.write_config and args.write_config.exists():
        raise LyapxError(f"{args.write_config} exists already. Remove it, or give another name")
    if not args.all:
        logging.getLogger("lyapx").setLevel(logging.WARNING)
    inspection = inspect(args.paths, args.set, None if args.all else SAMPLE_FILES)
    print(describe(inspection))
    if args.write_config:
        text = starting_config(inspection, args.set)
        with atomic(args.write_config) as partial:
            partial.write_text(text, encoding="utf-8")
        print(f"wrote {args.write_config}")


if __name__ == "__main__":
    sys.exit(main())
