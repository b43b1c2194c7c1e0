"""The tables of the manual, and the command that remakes them, in a small checkout with invented steps."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from docutils import nodes
from docutils.core import publish_doctree
from evidence import CHECKOUT, Stamp, portable, simple_table

# It notes when it runs, and waits between its two pieces for as long as the file "hold" exists.
SCRIPT = """
import os, sys, time
from pathlib import Path
from evidence import kept, size, write_table

def note(text):
    with open("events", "a") as file:
        file.write(text + "\\n")

name, work = sys.argv[1], Path(sys.argv[2])
note(f"start-{name}")
Path(f"{name}.pid").write_text(str(os.getpid()))
kept(work / "piece", lambda: note(f"piece-{name}"))
while Path("hold").exists():
    time.sleep(0.02)
if Path(f"break-{name}").exists():
    sys.exit("it broke")
write_table(name, ["x"], [[-1]], figures={"count": size(100, tiny=2)})
note(f"end-{name}")
"""
STEPS = """
STEPS = [
    Step("timing", "validation/script.py timing WORK", "timing", 1, alone=True),
    Step("a", "validation/script.py a WORK", "a", 1),
    Step("b", "validation/script.py b WORK", "b", 2),
    Step("real", "validation/script.py real WORK $SOME_DATA", "real", 1),
    Step("long", "validation/script.py long WORK", "long", 90, own_target=True),
]
"""


class Checkout:
    def __init__(self, top):
        self.top, self.tables = top, top / "docs" / "validation" / "tables"
        for folder in ("benchmarks/validation", "lyapx", "docs"):
            (top / folder).mkdir(parents=True)
        for name in ("validate.py", "validation/evidence.py"):
            shutil.copy(CHECKOUT / "benchmarks" / name, top / "benchmarks" / name)
        (top / "benchmarks/steps.py").write_text((CHECKOUT / "benchmarks/steps.py").read_text() + STEPS)
        (top / "benchmarks/validation/script.py").write_text(SCRIPT)
        (top / "lyapx/code.py").write_text("x = 1\n")

    def start(self, *arguments):
        command = [sys.executable, self.top / "benchmarks/validate.py", *arguments]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    def run(self, *arguments, code=0):
        process = self.start(*arguments)
        output = process.communicate(timeout=120)[0]
        assert process.returncode == code, output
        return output

    def events(self):
        path = self.top / "events"
        return path.read_text().split() if path.exists() else []

    def wait_for(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, self.events()
            time.sleep(0.02)


@pytest.fixture
def checkout(tmp_path):
    yield Checkout(tmp_path)
    (tmp_path / "hold").unlink(missing_ok=True)


def test_a_table_keeps_its_cells():
    rows = [["", "k̃ = -0.1", "1e-05"], ["``--set a=-1``"]]
    tree = publish_doctree(simple_table(["a", "b", "c"], rows), settings_overrides={"halt_level": 2})
    found = [[cell.astext() for cell in row] for row in tree.findall(nodes.row)]
    assert found == [["a", "b", "c"], ["", "k̃ = −0.1", "1e-05"], ["--set a=-1", "", ""]]
    with pytest.raises(ValueError, match="longer than its header"):
        simple_table(["a"], [[1, 2]])


def test_a_stamp_holds_no_path_of_the_machine(monkeypatch):
    monkeypatch.setenv("LYAPX_TEST_DATA", "/some/data")
    arguments = ["/some/data/x.csv", "--work=/home/me/w", str(CHECKOUT / "configs/demo.ini"), "a b"]
    expected = ["$LYAPX_TEST_DATA/x.csv", "--work=WORK", "configs/demo.ini", "'a b'"]
    assert list(map(portable, arguments)) == expected


def test_two_steps_run_at_once_and_a_benchmark_alone(checkout):
    (checkout.top / "hold").touch()
    process = checkout.start("--jobs", "2")
    checkout.wait_for(lambda: {"start-a", "start-b"} <= set(checkout.events()))
    assert "still using" in checkout.run(code=1)
    (checkout.top / "hold").unlink()
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0 and "real: skipped: set SOME_DATA" in output
    assert checkout.events()[-3:] == ["start-timing", "piece-timing", "end-timing"]
    assert {path.stem for path in checkout.tables.iterdir()} == {"a", "b", "timing"}
    assert "0 made, 3 already done, 1 skipped" in checkout.run()


def test_a_table_is_stale_once_the_code_changes_but_not_its_comments(checkout):
    checkout.run("a")
    (checkout.top / "lyapx/code.py").write_text('"""Words."""\nx = 1  # and more\n')
    checkout.run("a", "--stale")
    for name in ("lyapx/code.py", "benchmarks/validation/script.py"):
        with (checkout.top / name).open("a") as file:
            file.write("y = 2\n")
        assert "a is from other source code" in checkout.run("a", "--stale", code=1)
        assert "1 made" in checkout.run("a")
    (checkout.top / "docs/page.rst").write_text("|a.count| and |a.other|")
    assert "a page quotes (other)" in checkout.run("a", code=1)


def test_a_stopped_run_leaves_no_process_and_resumes_from_its_pieces(checkout):
    (checkout.top / "hold").touch()
    process = checkout.start("a")
    checkout.wait_for(lambda: list(checkout.top.glob("runs/validation/a.*/piece")))
    process.send_signal(signal.SIGTERM)
    assert "Stopped" in process.communicate(timeout=120)[0] and process.returncode
    assert not Path("/proc", (checkout.top / "a.pid").read_text()).exists()
    (checkout.top / "hold").unlink()
    checkout.run("a")
    assert checkout.events() == ["start-a", "piece-a", "start-a", "end-a"]


def test_a_step_that_outlives_a_killed_runner_is_not_started_twice(checkout):
    (checkout.top / "hold").touch()
    process = checkout.start("a")
    checkout.wait_for(lambda: "piece-a" in checkout.events())
    process.kill()
    process.communicate(timeout=120)
    assert "still using" in checkout.run("a", code=1)
    (checkout.top / "hold").unlink()
    checkout.wait_for(lambda: "end-a" in checkout.events())
    checkout.run("a", "--stale")


def test_a_failed_step_stops_no_other_and_tiny_tables_stay_out_of_the_manual(checkout):
    (checkout.top / "break-b").touch()
    output = checkout.run("a", "b", "--tiny", code=1)
    assert "it broke" in output and "1 failed: b" in output
    assert not checkout.tables.exists()
    assert Stamp.read(checkout.top / "runs/validation-tiny/tables/a.rst").figures == {"count": "2"}
