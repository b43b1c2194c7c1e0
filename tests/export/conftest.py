"""One small mock, taken through the pipeline."""

import pytest

from lyapx.commands import mock, run

CONFIG = """
[input]
deltas = deltas
[output]
directory = out
[mock]
forests = 150
realisations = 12
density = 30
z_quasar = 2.55 2.65
pixel = 300
resolution = 120 150
noise = 0.05
[bins]
z = 2.1 2.33 2.56
k_par = 0 0.0005 0.001 0.002 0.003 0.0045 0.006
theta = 0 0.001 0.002 0.004 0.007 0.011 0.016
k_perp = 0 200 600 1500
"""


@pytest.fixture(scope="package")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "run.ini"
    path.write_text(CONFIG)
    assert mock.main([str(path)]) == 0
    assert run.main([str(path)]) == 0
    return path
