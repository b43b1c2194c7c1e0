"""The paper's analysis of a mock of all of BOSS: its cost on two ranks, and its table of b and β.

A tenth of the area, on one rank and on two, shows how the time and memory scale. It all takes 7 GB in WORK.
The machine must be otherwise idle.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

from harness import disk_bytes
from speed import Case, Cost, warm_up, write_columns

sys.path.append(str(Path(__file__).with_name("validation")))
from bias import paper_table
from evidence import kept, size

FORESTS = size(134_386, tiny=600)


def measured(case: Case, ranks: int) -> Cost:
    return kept(case.folder / f"ranks-{ranks}.pickle", partial(case.measure, "-n", ranks))


def column(cost: Cost) -> dict[str, object]:
    return {
        "Forests": f"{cost.forests:,}",
        "Wall time, s": f"{cost.main.wall:.0f}",
        "CPU, minutes": f"{cost.main.cpu / 60:.1f}",
    } | cost.column()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a scratch folder")
    work = parser.parse_args().work
    warm_up(work)
    tenth, whole = Case(work / "tenth", [], round(FORESTS / 10)), Case(work / "whole", [], FORESTS)
    costs = {
        "A tenth, one rank": measured(tenth, 1),
        "A tenth, two ranks": measured(tenth, 2),
        "All, two ranks": measured(whole, 2),
    }
    write_columns(
        "speed_boss",
        {label: column(cost) for label, cost in costs.items()},
        minutes=f"{costs['All, two ranks'].main.cpu / 60:.0f} CPU minutes",
        mock=f"{whole.mock.cpu / 60:.0f} CPU minutes",
        mock_memory=f"{whole.mock.memory / 1e9:.1f} GB",
        mock_disk=f"{disk_bytes(whole.deltas) / 1e9:.1f} GB",
    )
    whole.run("convert")
    paper_table(whole.config)


if __name__ == "__main__":
    main()
