import shutil

import pytest
from tiny_run import FIXTURES, TinyRun

from lyapx.files.config import load_config
from lyapx.runtime.world import World
from lyapx.tasks import mock


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The tiny survey, measured on one process with no interruption."""
    run = TinyRun(tmp_path_factory.mktemp("reference"))
    shutil.copy(FIXTURES / "tiny.ini", run.ini)
    mock.run(load_config(run.ini), World())
    run.run()
    return run


@pytest.fixture
def released(tmp_path):
    """A copy of a whole run that the first release made."""
    return TinyRun(FIXTURES / "format_1_run", "run.ini").copy_to(tmp_path / "any where")


@pytest.fixture
def fresh(reference, tmp_path):
    """The same survey, with no output yet."""
    return reference.copy_to(tmp_path / "run", finished=False)


@pytest.fixture
def finished(reference, tmp_path):
    """A copy of the survey and its output."""
    return reference.copy_to(tmp_path / "run")
