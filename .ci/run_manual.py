"""Run the commands printed in pages of the manual: the `$ ` lines of their console blocks.

The pages share one shell, in the order given, as they do for a reader. Each starts in the checkout.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

BLOCK = re.compile(r"^( *)\.\. code(?:-block)?:: console\n((?:\1 +.*\n|\n)+)", re.MULTILINE)
COMMAND = re.compile(r"^ *\$ ((?:.*\\\n)*.*)", re.MULTILINE)

# .ci/run calls the suite and builds the site itself, once. The validation takes longer than it may.
SKIPPED = re.compile(r"make (test|docs|validate)\b|(bash )?\.ci/run\b")


def commands(page: Path) -> list[str]:
    blocks = BLOCK.findall(page.read_text(encoding="utf-8") + "\n")
    found = [command for _, block in blocks for command in COMMAND.findall(block)]
    if not found:
        sys.exit(f"{page} has no console block with a command")
    return [command for command in found if not SKIPPED.match(command)]


def main() -> int:
    script = ["set -eo pipefail"]
    for page in map(Path, sys.argv[1:]):
        script.append(f"cd {shlex.quote(str(Path.cwd()))}")
        for command in commands(page):
            # set -e alone would miss a failure on the left of &&.
            script += [f"echo {shlex.quote(f'{page}: $ {command}')}", command, "[ $? = 0 ]"]
    return subprocess.run(["bash", "-c", "\n".join(script)], stdin=subprocess.DEVNULL).returncode


if __name__ == "__main__":
    sys.exit(main())
