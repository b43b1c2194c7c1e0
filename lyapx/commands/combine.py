"""Add the likelihoods of independent realisations or sky regions, and of the realisations within a file."""

import argparse
import sys
from pathlib import Path

from lyapx.commands.common import execute
from lyapx.tasks import combine
from lyapx.version import __version__


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="a px.h5, or its folder")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FOLDER",
        help="where px.h5 and p3d.h5 are written",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="override a setting of the conversion to P3D, which is otherwise the first input's; repeatable",
    )
    parser.add_argument("--version", action="version", version=f"lyapx {__version__}")
    args = parser.parse_args(argv)
    return execute(lambda _: combine.run(args.inputs, args.output, args.set))


if __name__ == "__main__":
    sys.exit(main())
