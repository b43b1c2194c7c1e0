"""Stage 4: turn the Px likelihood into a P3D likelihood, and write p3d.h5."""

import sys
from collections.abc import Sequence

from lyapx.commands.stage import run_stage


def main(argv: Sequence[str] | None = None) -> int:
    return run_stage("convert", __doc__, argv)


if __name__ == "__main__":
    sys.exit(main())
