"""Fit the parameters of a theory, print them, and write fit.h5."""

import sys
from pathlib import Path

from lyapx.commands.common import add_px_input, config_parser, execute
from lyapx.files.config import load_config
from lyapx.maths.fitting.fit import Extras
from lyapx.maths.fitting.posterior import MAX_STEPS
from lyapx.maths.fitting.profiles import SCAN_POINTS
from lyapx.runtime.world import World
from lyapx.tasks import fit


def main(argv: list[str] | None = None) -> int:
    parser = config_parser(__doc__)
    add_px_input(parser)
    parser.add_argument("-o", "--output", type=Path, help="the file to write; default: fit.h5 beside px.h5")
    parser.add_argument(
        "--profile", action="append", default=[], metavar="NAME", help="profile this parameter; repeatable"
    )
    parser.add_argument("--scan", action="store_true", help="scan the BAO scales, and test for the peak")
    parser.add_argument(
        "--points", type=int, metavar="N", help=f"points on each axis of the scan; default: {SCAN_POINTS}"
    )
    parser.add_argument("--posterior", action="store_true", help="sample the posterior into chains/")
    parser.add_argument(
        "--max-steps", type=int, metavar="N", help=f"the most steps of each walker; default: {MAX_STEPS}"
    )
    parser.add_argument(
        "--chain-seed", type=int, default=0, metavar="N", help="seeds the walkers; default: 0"
    )
    args = parser.parse_args(argv)
    for option, value, needed, is_given in (
        ("--points", args.points, "--scan", args.scan),
        ("--max-steps", args.max_steps, "--posterior", args.posterior),
    ):
        if value is not None and (value < 1 or not is_given):
            parser.error(f"{option} needs {needed}, and a number above 0")
    extras = Extras(
        profiles=[name for names in args.profile for name in names.replace(",", " ").split()],
        scan_points=(args.points or SCAN_POINTS) if args.scan else 0,
        max_steps=(args.max_steps or MAX_STEPS) if args.posterior else 0,
        seed=args.chain_seed,
    )

    def action(world: World) -> None:
        print(fit.run(load_config(args.config, args.set), world, args.input, args.output, extras=extras))

    return execute(action)


if __name__ == "__main__":
    sys.exit(main())
