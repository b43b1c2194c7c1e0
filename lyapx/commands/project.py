"""Stage 2: weight each forest, project it onto the basis, and write spectra/."""

import sys
from collections.abc import Sequence

from lyapx.commands.stage import run_stage


def main(argv: Sequence[str] | None = None) -> int:
    return run_stage("project", __doc__, argv)


if __name__ == "__main__":
    sys.exit(main())
