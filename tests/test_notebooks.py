"""The notebooks run, and are stored with what they show."""

import re
from decimal import Decimal
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"
NAMES = ["1-algorithm", "2-bounds", "3-training", "4-batches", "5-sums-of-squares"]
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
TIMED = re.compile(r"\d ?(s|ms|times)\b|second")


def read(name):
    return nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def numbers(cell):
    """Those in a cell's text, but for the lines that tell of time."""
    texts = (
        out.get("text", "") + out.get("data", {}).get("text/plain", "") for out in cell.get("outputs", [])
    )
    lines = (line for line in "".join(texts).splitlines() if not TIMED.search(line))
    return [word for line in lines for word in NUMBER.findall(line)]


def agrees(found, stored):
    """A count of steps may move a little between machines, and an error near rounding by any factor."""
    if stored.lstrip("-").isdigit():
        return float(found) == pytest.approx(int(stored), rel=0.15)
    last_digit = 10.0 ** Decimal(stored).as_tuple().exponent
    return float(found) == pytest.approx(float(stored), rel=1e-3, abs=max(2 * last_digit, 1e-5))


def test_no_notebook_is_left_out():
    assert sorted(path.stem for path in NOTEBOOKS.glob("*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_the_stored_outputs_are_those_of_a_clean_run(name):
    notebook = read(name)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)) and pictures(notebook) > 0
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(^|\s)/\w+/", text), "an output holds a path"


@pytest.mark.parametrize("name", NAMES)
def test_it_runs_and_gives_the_stored_numbers(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel's own backend shows the pictures
    client = nbclient.NotebookClient(read(name), timeout=500, resources={"metadata": {"path": tmp_path}})
    fresh, stored = client.execute(), read(name)
    assert pictures(fresh) == pictures(stored)
    pairs = [
        pair
        for cells in zip(fresh.cells, stored.cells, strict=True)
        for pair in zip(*map(numbers, cells), strict=True)
    ]
    assert len(pairs) >= 3 and [pair for pair in pairs if not agrees(*pair)] == []
