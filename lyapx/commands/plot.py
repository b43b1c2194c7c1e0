"""Draw a run's figures, as PNG and PDF files in plots/."""

import sys
from pathlib import Path

from lyapx.commands.common import config_parser, execute
from lyapx.files.config import load_config
from lyapx.plots.gallery import FIGURES, write_figures
from lyapx.plots.results import Results
from lyapx.stages.world import World


def main(argv: list[str] | None = None) -> int:
    parser = config_parser(__doc__)
    parser.add_argument(
        "--only",
        action="append",
        choices=list(FIGURES),
        metavar="FIGURE",
        help=f"draw this figure; repeatable. One of {', '.join(FIGURES)}; default: all",
    )
    parser.add_argument(
        "--input",
        type=Path,
        help="a px.h5 or its folder, such as a sum from lyapx-combine; default: the run's",
    )
    parser.add_argument("-o", "--output", type=Path, help="the folder to fill; default: plots/ beside px.h5")
    args = parser.parse_args(argv)

    def action(world: World) -> None:
        px_path = args.input / "px.h5" if args.input and args.input.is_dir() else args.input
        results = Results(load_config(args.config, args.set), px_path)
        print(*write_figures(results, args.only or FIGURES, args.output), sep="\n")

    return execute(action)


if __name__ == "__main__":
    sys.exit(main())
