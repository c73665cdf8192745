"""The examples in the manual run."""

import re
from pathlib import Path

import pytest

from vqc.workflows import StationCovariance

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, "python")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_print_finite_results(page, capsys):
    for code in blocks(page, "python"):
        exec(code, {})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


def test_the_example_covariance_file_reads(tmp_path):
    (tmp_path / "c.toml").write_text(*blocks(ROOT / "docs/tuning.md", "toml"))
    assert StationCovariance.read(tmp_path / "c.toml").groups.obs_sd["private"] == 1.1
