"""Write a run's bands for other codes: cupix's Px files, or FITS or text tables with their covariance."""

import sys
from pathlib import Path

from lyapx.commands.common import add_px_input, config_parser, execute
from lyapx.files.config import load_config
from lyapx.maths.inference.band_grid import AXES
from lyapx.maths.inference.source import SPECTRA
from lyapx.maths.inference.tabulation import UNIT_SYSTEMS
from lyapx.runtime.world import World
from lyapx.tasks import export


def main(argv: list[str] | None = None) -> int:
    parser = config_parser(__doc__)
    parser.add_argument("--format", choices=export.FORMATS, default="fits", help="default: fits")
    parser.add_argument("--kind", choices=list(AXES), default="px", help="the bands of a table; default: px")
    parser.add_argument(
        "--spectra",
        choices=list(SPECTRA),
        default="forest",
        help="forest × forest (the default), tracers × forest, or both with their joint covariance",
    )
    parser.add_argument("--units", choices=UNIT_SYSTEMS, default="observed", help="default: observed")
    add_px_input(parser)
    parser.add_argument("-o", "--output", type=Path, help="the folder to fill; default: export/ beside px.h5")
    args = parser.parse_args(argv)

    def action(world: World) -> None:
        config = load_config(args.config, args.set)
        paths = export.run(
            config,
            args.format,
            kind=args.kind,
            spectra=args.spectra,
            units=args.units,
            px_path=args.input,
            folder=args.output,
        )
        print(*paths, sep="\n")

    return execute(action)


if __name__ == "__main__":
    sys.exit(main())
