"""Write a mock survey with a known power spectrum, as delta files in input.deltas."""

import sys

from lyapx.commands.common import config_parser, execute
from lyapx.files.config import load_config
from lyapx.tasks import mock


def main(argv: list[str] | None = None) -> int:
    args = config_parser(__doc__).parse_args(argv)
    return execute(lambda world: mock.run(load_config(args.config, args.set), world), parallel=True)


if __name__ == "__main__":
    sys.exit(main())
