"""Write a mock survey with a known power spectrum, as delta files in input.deltas."""

import sys

from lyapx.commands.common import config_parser, execute
from lyapx.files.config import load_config
from lyapx.tasks import mock


def main(argv: list[str] | None = None) -> int:
    parser = config_parser(__doc__)
    parser.add_argument(
        "--resume", action="store_true", help="keep the files of an interrupted mock with the same settings"
    )
    args = parser.parse_args(argv)
    return execute(
        lambda world: mock.run(load_config(args.config, args.set), world, resume=args.resume), parallel=True
    )


if __name__ == "__main__":
    sys.exit(main())
