"""Stage 1: find the eigenmodes of each band's S_α, and write basis.h5."""

import sys
from collections.abc import Sequence

from lyapx.commands.stage import run_stage


def main(argv: Sequence[str] | None = None) -> int:
    return run_stage("decompose", __doc__, argv)


if __name__ == "__main__":
    sys.exit(main())
