"""Reading back a run's design matrix."""

import numpy as np
import pytest

from cma_neuro import DataError
from cma_neuro.participant.design_table import _read_matrix


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_design_is_read_as_numpy_reads_it(tmp_path, line_end):
    cells = np.random.default_rng(0).choice(["0", "1", "10", "-0", "0.25", "-1.5e-10"], (30, 3))
    lines = ["trial1\ttrial1_derivative\tconstant", *map("\t".join, cells), ""]
    (path := tmp_path / "design.tsv").write_bytes(line_end.join(lines).encode())
    names, values = _read_matrix(path)
    assert names == ["trial1", "trial1_derivative", "constant"]
    np.testing.assert_array_equal(values, np.loadtxt(path, skiprows=1))


@pytest.mark.parametrize(
    "lines",
    ["", "0\t1\n0\n", "0\t1\t2\n0\n", "0\t1\n\t0\n", "0\tn/a\n"],
    ids=["no lines", "cut short", "a cell in the wrong line", "an empty cell", "no number"],
)
def test_a_damaged_design_is_refused(tmp_path, lines):
    (path := tmp_path / "design.tsv").write_text(f"trial1\tconstant\n{lines}")
    with pytest.raises(DataError, match=r"design\.tsv: it is damaged"):
        _read_matrix(path)
