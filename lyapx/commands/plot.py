"""Draw a run's figures, as PNG and PDF files in plots/, with a report of the run as one HTML page."""

import sys
from pathlib import Path

from lyapx.commands.common import add_px_input, config_parser, execute
from lyapx.files.config import load_config
from lyapx.plots.gallery import FIGURES, write_figures
from lyapx.plots.report import write_report
from lyapx.plots.results import Results
from lyapx.runtime.world import World


def main(argv: list[str] | None = None) -> int:
    parser = config_parser(__doc__)
    parser.add_argument(
        "--only",
        action="append",
        choices=list(FIGURES),
        metavar="FIGURE",
        help=f"draw this figure; repeatable. One of {', '.join(FIGURES)}; default: all, but "
        "bao only if it would show a signal, and the report",
    )
    add_px_input(parser)
    parser.add_argument("-o", "--output", type=Path, help="the folder to fill; default: plots/ beside px.h5")
    args = parser.parse_args(argv)

    def action(world: World) -> None:
        results = Results(load_config(args.config, args.set), args.input, skips_noise=not args.only)
        written = (
            write_figures(results, args.only, args.output)
            if args.only
            else write_report(results, args.output)
        )
        print(*written, sep="\n")

    return execute(action)


if __name__ == "__main__":
    sys.exit(main())
