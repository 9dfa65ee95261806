"""Files that other programs wrote, against the optima that their README lists."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import fwjax

pytestmark = pytest.mark.filterwarnings("ignore:.*relaxation is solved")


@pytest.mark.skipif(not shutil.which("csdp"), reason="CSDP is not installed")
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("scipsdp_example_small.dat-s", -8.777340),
        ("scipsdp_example_inf.dat-s", -1.414214),
        ("scipsdp_example_TT.dat-s.gz", 0.1644711),
        ("loraine_tru3.dat-s", 0.0625),
        ("moi_issue_1541.dat-s", 0),
        ("sdpa_example1.dat-s", -41.9),
        ("sdpa_example1.dat", -41.9),
        ("sdpapython_sdpa_example.dat-s", -41.9),
    ],
)
def test_what_is_read_has_the_listed_optimum(sdpa_files, tmp_path, name, optimum):
    fwjax.write_sdpa(fwjax.read_sdpa(sdpa_files / name), tmp_path / "clean")
    log = subprocess.run(["csdp", "clean"], cwd=tmp_path, capture_output=True, text=True, timeout=60).stdout
    assert float(re.search(r"Primal objective value: (\S+)", log)[1]) == pytest.approx(optimum, abs=1e-6)


def test_empty_constraint_and_missing_newline(sdpa_files):
    solution = fwjax.solve(fwjax.read_sdpa(sdpa_files / "clrs_example.dat-s"))
    assert solution.status == fwjax.Status.OPTIMAL and solution.objective == pytest.approx(-30, abs=1e-6)


def test_lower_triangle_and_blank_lines(sdpa_files):
    problem = fwjax.read_sdpa(sdpa_files / "moi_example_B.sdpa")
    np.testing.assert_array_equal([-problem.C[0], problem.A[0].todense()[0]], [[[0, 1], [1, 0]]] * 2)


def test_indicator_extension_is_refused(sdpa_files):
    with pytest.raises(fwjax.SDPAError, match=r"line 21: .* matrix number is negative"):
        fwjax.read_sdpa(sdpa_files / "scipsdp_example_small_ind.dat-s")
