"""Run null tests on a finished run, print the χ² and probability of each, and write null.h5."""

import math
import sys
from collections.abc import Mapping, Sequence

from lyapx.commands.common import config_parser, execute
from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.maths.uncertainty.null_statistics import NullResult
from lyapx.runtime.world import World
from lyapx.tasks import null_tests

MAX_SEED = 2**32 - 1


def main(argv: list[str] | None = None) -> int:
    parser = config_parser(__doc__)
    parser.add_argument(
        "--tests",
        help=f"which to run, separated by commas, of {', '.join(null_tests.TESTS)}; default: all that apply",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the shuffles; default: 0")
    args = parser.parse_args(argv)

    def action(world: World) -> None:
        tests = None if args.tests is None else args.tests.lower().replace(",", " ").split()
        if tests is not None and (not tests or set(tests) - set(null_tests.TESTS)):
            raise LyapxError(
                f"--tests takes one or more of {', '.join(null_tests.TESTS)}; got {args.tests!r}"
            )
        if not 0 <= args.seed <= MAX_SEED:
            raise LyapxError(f"--seed must be from 0 to {MAX_SEED}; got {args.seed}")
        config = load_config(args.config, args.set)
        results = null_tests.run(config, world, tests, seed=args.seed)
        if world.is_root:
            of_p1d = " (P1D resampled)" if null_tests.p1d_kind(config) == "resampled" else ""
            print(_table(results), f"{config.errors.covariance} covariance{of_p1d}", sep="\n")

    return execute(action, parallel=True)


def _table(results: Mapping[str, Sequence[NullResult]]) -> str:
    lines = [f"{'test':<17}{'statistic':<18}{'chi2':>10}{'dof':>7}{'probability':>13}"]
    for test, outcomes in results.items():
        for result in outcomes:
            line = f"{test:<17}{result.statistic:<18}"
            line += f"{result.chi2:10.1f}{result.dof:7d}{result.probability:13.3g}"
            if math.isfinite(result.value):
                line += f"  {result.value:+.3f} +- {result.error:.3f} of the signal"
            lines.append(line)
        if not outcomes:
            lines.append(f"{test:<17}no band can be tested")
    return "\n".join(lines)


if __name__ == "__main__":
    sys.exit(main())
