import re
from pathlib import Path

import pytest

import vqc
from vqc.cli.flags import with_flags


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Raise `obs_sd`.", "Raise --obs-sd."),
        ("or `qc='none'`", "or --qc none"),
        ("`columns={'lat': NAME}`", "--column lat=NAME"),
        ("`where='level>500'` or `missing=['n/a']`", "--where 'level>500' or --missing 'n/a'"),
        ("a column `centre`; see `vqc tune`", "a column `centre`; see `vqc tune`"),
    ],
)
def test_the_command_line_shows_arguments_as_its_flags(python, command, vqc_command):
    vqc_command("--version")
    assert with_flags(python) == command


def test_only_the_command_line_knows_its_flags():
    root = Path(vqc.__file__).parent
    sources = [path for path in root.rglob("*.py") if root / "cli" not in path.parents]
    lines = [line for path in sources for line in path.read_text("utf-8").splitlines()]
    assert len(lines) > 1000
    assert [
        line for line in lines if re.search(r"[ \"]--[a-z]", line) and "`vqc " not in line
    ] == []


def test_an_option_that_takes_one_value_says_so_when_it_is_repeated(vqc_command):
    run = vqc_command("fit no.csv --range 2 3 --range 4 8 --fix a=1 --fix b=1 -o a --out b.csv")
    assert re.findall(r"(\S+) is given 2 times", run.err) == ["--range", "--out"]
