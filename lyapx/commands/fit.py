"""Fit the parameters of the flux power spectrum, print them, and write fit.h5."""

import sys
from pathlib import Path

from lyapx.commands.common import add_px_input, config_parser, execute
from lyapx.files.config import load_config
from lyapx.runtime.world import World
from lyapx.tasks import fit


def main(argv: list[str] | None = None) -> int:
    parser = config_parser(__doc__)
    add_px_input(parser)
    parser.add_argument("-o", "--output", type=Path, help="the file to write; default: fit.h5 beside px.h5")
    args = parser.parse_args(argv)

    def action(world: World) -> None:
        print(fit.run(load_config(args.config, args.set), world, args.input, args.output))

    return execute(action)


if __name__ == "__main__":
    sys.exit(main())
