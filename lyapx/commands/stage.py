"""The arguments of the commands that run stages, and the body of those that run just one."""

import argparse
from collections.abc import Sequence

from lyapx.commands.common import config_parser, execute
from lyapx.files.config import STAGES, load_config
from lyapx.runtime.world import World
from lyapx.stages import pipeline


def stage_parser(description: str | None, *, choose: bool = False) -> argparse.ArgumentParser:
    """CONFIG, --set, --force and, if the user may `choose` them, --stages."""
    parser = config_parser(description)
    parser.add_argument(
        "--force", action="store_true", help="start afresh, even where results are up to date"
    )
    if choose:
        parser.add_argument(
            "--stages", type=_stages, default=STAGES, metavar="A,B", help=f"some of {','.join(STAGES)}"
        )
    return parser


def run_stage(stage: str, description: str | None, argv: Sequence[str] | None) -> int:
    args = stage_parser(description).parse_args(argv)

    def action(world: World) -> None:
        pipeline.run(load_config(args.config, args.set), world, [stage], force=args.force)

    return execute(action, parallel=stage != "convert")


def _stages(text: str) -> list[str]:
    names = text.lower().replace(",", " ").split()
    for name in names or [text]:
        if name not in STAGES:
            raise argparse.ArgumentTypeError(f"unknown stage '{name}'; the stages are {', '.join(STAGES)}")
    return names
