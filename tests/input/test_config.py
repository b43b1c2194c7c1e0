"""Configs and text tables as people type and save them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lyapx.errors import LyapxError
from lyapx.files.config import load_config, parse_config
from lyapx.files.config.manual import manual
from lyapx.files.config.options import options_of
from lyapx.files.config.schema import SECTIONS
from lyapx.files.tables import read_cells

MINIMAL = "[input]\ndeltas = Delta\n[output]\ndirectory = out\n"
KEYS = [f"{name}.{key}" for name, section in SECTIONS.items() for key in options_of(section)]
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])
seeded = settings(max_examples=100, derandomize=True, deadline=None, database=None)


@seeded
@given(st.data())
def test_any_way_of_typing_gives_the_same_config(tmp_path_factory, data):
    def one_of(*ways):
        return data.draw(st.sampled_from(ways))

    wanted = {
        "input": {"deltas": ["Delta"], "var_lss_mod": ["7.5"]},
        "output": {"directory": ["out"]},
        "bins": {"z": ["2", "2.2", "2.4"], "k_par_limit": ["none"]},
    }
    lines = []
    for section, values in wanted.items():
        lines += [one_of("", "# Å", "; x = 1"), one_of(f"[{section}]", f"[ {section.upper()} ]  # [x]")]
        for key, words in values.items():
            value = one_of(" ", ", ", ",", "\t").join(words)
            value = one_of(value, f'"{value}"', f"'{value}'", f"“{value}”")
            name = one_of(key, key.upper(), key.replace("_", " "), key.replace("_", "-"))
            lines.append(
                f"{one_of('', '  ')}{name}{one_of('=', ' = ', ': ')}{value}{one_of('', ' # a', '  ;b')}"
            )
    path = tmp_path_factory.getbasetemp() / "typed.ini"
    path.write_bytes(data.draw(LINE_ENDS).join(lines).encode(data.draw(ENCODINGS)))
    config = load_config(path)
    assert config.input.deltas == (path.parent.resolve() / "Delta",) and config.output.directory.name == "out"
    assert (config.input.var_lss_mod, config.bins.k_par_limit) == (7.5, "none")
    assert config.bins.z.tolist() == [2, 2.2, 2.4]


WORDS = st.sampled_from(
    [*"01),\"'$~[]é", "-1", "2.5", "1e400", "1e-400", "nan", "inf", "none", "auto", "log("]
)


@settings(seeded, max_examples=400)
@given(st.sampled_from(KEYS), st.lists(WORDS | st.text(max_size=4), max_size=5), st.sampled_from(["", " "]))
def test_any_value_is_refused_cleanly_or_survives_being_written_out(key, words, gap):
    try:
        text = parse_config(MINIMAL, [f"{key}={gap.join(words)}"]).text()
    except LyapxError as error:
        assert key.partition(".")[0] in str(error)
    else:
        assert parse_config(text).text() == text


def test_paths_lists_and_overrides(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    monkeypatch.setenv("SCRATCH", "/scratch")
    (tmp_path / "run.ini").write_text(
        '[input]\ndeltas = ~/a, $SCRATCH/b\n  "c #1"\n[output]\ndirectory = ${SCRATCH}/$$x\n'
        "[bins]\nk_par = linear(0, 0.001, 3)\n  log(0.001, 0.1, 3)\nz = 2 3\n"
    )
    config = load_config(tmp_path / "run.ini", ["Bins.Z=[2.1, 2.3]"])
    assert config.input.deltas == (Path("/home/someone/a"), Path("/scratch/b"), tmp_path.resolve() / "c #1")
    assert config.output.directory == Path("/scratch/$x")
    assert config.bins.k_par.tolist() == [0, 0.0005, 0.001, 0.01, 0.1] and config.bins.z.tolist() == [
        2.1,
        2.3,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[bins]\ntheeta = 0", "line 6: unknown key bins.theeta; the nearest is bins.theta"),
        ("[bins]\nresolution = 50", "the nearest is input.resolution"),
        ("[bin]\nz = 2 3", r"the nearest is \[bins\]"),
        ("[bins]\nz = 2 3\nz = 2 4", "already set on line 6"),
        ("[bins]\nz = 2\n3", "Indent"),
        ("[bins]\nz = 3 2", "must increase"),
        ("[bins]\nz = 2,0 2,5", "decimals with a point"),
        ("[bins]\ntheta = 0 0.5 1 2", "radians"),
        ("[bins]\nk_par = 0 0.1 0.5 1", "h/Mpc"),
        ("[bins]\nk_perp = 0 0.05 0.1", "h/Mpc"),
        ("[bins]\nz = linear(2, 3, 1e9)", "count from 2"),
        ("[bins]\nz = linear(2, 4, 50)\nk_par = linear(0, 0.02, 200)", "over 2000 bands"),
        ("[input]\nresolution = 2000", "not R"),
        ("[input]\nresolution = 0.7", "width in Å"),
        ("[cuts]\nrest_frame = 104 120", "Å"),
        ("[cuts]\nrest_frame = 3600 5500", "rest-frame"),
        ("[cuts]\nobserved = 1040 1200", "observed wavelengths"),
        ("[cuts]\nmask_observed = 4000 4010 4020", "pairs"),
        ("[cuts]\nfootprint = $NOT_SET_ANYWHERE/x", "NOT_SET_ANYWHERE is not set"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(LyapxError, match=message):
        parse_config(MINIMAL + text)


def test_a_stage_depends_on_earlier_keys_and_on_the_content_of_files(tmp_path):
    (tmp_path / "mask").write_text("4000 4010")
    config = parse_config(MINIMAL, [f"cuts.mask_file={tmp_path}/mask"])
    before = config.settings("project")
    assert {"bins.z", "cuts.mask_file"} <= set(before) and not {"bins.theta", "output.directory"} & set(
        before
    )
    (tmp_path / "mask").write_text("4000 4020")
    assert [key for key, value in config.settings("project").items() if value != before[key]] == [
        "cuts.mask_file"
    ]


def test_the_manual_is_current():
    page = Path(__file__).parents[2] / "docs" / "configuration.rst"
    assert page.read_text(encoding="utf-8") == manual(), "run the command on its first line"


@seeded
@given(
    st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 3), min_size=1, max_size=5),
    st.sampled_from([" ", "\t", ",", ", ", ";", " | "]),
    st.sampled_from(["", "# z k P", "A title, of 2 lines\nz{0}k{0}P", "% z{0}k [s/km]{0}P (km/s)\n"]),
    st.sampled_from(["{!r}", "{:+.17E}", '"{!r}"']),
    st.tuples(ENCODINGS, LINE_ENDS, st.booleans()),
)
def test_any_way_of_saving_gives_the_same_table(tmp_path_factory, rows, delimiter, header, number, saving):
    encoding, line_end, zipped = saving
    text = "\n".join(
        [header.format(delimiter), *(delimiter.join(map(number.format, row)) for row in rows), ""]
    )
    data = text.replace("\n", line_end).encode(encoding)
    path = tmp_path_factory.getbasetemp() / "table.txt"
    path.write_bytes(gzip.compress(data) if zipped else data)
    np.testing.assert_array_equal(read_cells(path).select({"z": "z", "k": "k", "P": "p"}), rows)


@pytest.mark.parametrize(
    "text", ["P k\n2 0.5\n", "0,5;2\n", "5D-1 2\n", "0.5,2,,\n,,,\n", ",k,P\n0,0.5,2\n", "0.5\u00a02 # x\n"]
)
def test_tables_from_other_tools(tmp_path, text):
    (tmp_path / "table").write_text(text)
    assert read_cells(tmp_path / "table").select({"k": "k", "P": "p"}).tolist() == [[0.5, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("1\n2\n", "needs 2"),
        ("1 2\n3\n", "line 2: 1 column"),
        ("1 2\n3 nan\n", "line 2, column 2"),
        ("1 2o\n3 4\n", "line 1, column 2"),
        ("k,P\nn/a,2.5\n3,4\n", "line 2, column 1"),
        ("1,2\n#N/A,4\n", "line 2: .*#N/A"),
        ("1;1,234\n", "ambiguous"),
        ("0 0.1 5\n1 0.2 6\n", "counts the rows"),
        ("k,P\n1,2\n3,5\nTotal,7\n", "line 4: 'Total' marks a summary"),
        ("1 2\n3 5\n4 7\n", "line 3: it is the total"),
        ("k P P\n1 2 3\n", "p and p could each be P"),
        ("1 2\0\0\0\n", "not a text file"),
    ],
)
def test_bad_tables_are_named(tmp_path, text, message):
    (tmp_path / "table").write_text(text)
    with pytest.raises(LyapxError, match=f"table.*{message}"):
        read_cells(tmp_path / "table").select({"k": "k", "P": "p"})
