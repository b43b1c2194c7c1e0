"""Stage 3: sum over forests and pairs for the P1D and Px likelihood, and write px.h5."""

import sys
from collections.abc import Sequence

from lyapx.commands.stage import run_stage


def main(argv: Sequence[str] | None = None) -> int:
    return run_stage("correlate", __doc__, argv)


if __name__ == "__main__":
    sys.exit(main())
