"""The examples in the manual run."""

import inspect
import re
from pathlib import Path

import pytest
import typer

import vqc
import vqc.cli
from vqc.workflows import StationCovariance, WindCovariance

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, "python")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_python_examples_print_finite_results(page, capsys):
    for code in blocks(page, "python"):
        exec(code, {})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


def test_the_example_covariance_file_reads(tmp_path):
    (tmp_path / "c.toml").write_text(*blocks(ROOT / "docs/tuning.md", "toml"))
    assert StationCovariance.read(tmp_path / "c.toml").groups.obs_sd["private"] == 1.1


def test_the_example_wind_file_reads(tmp_path):
    (tmp_path / "c.toml").write_text(*blocks(ROOT / "docs/winds.md", "toml"))
    assert WindCovariance.read(tmp_path / "c.toml").ambient[0].v == -35


def test_every_public_name_is_in_the_manual():
    packages = [vqc, *filter(inspect.ismodule, (getattr(vqc, name) for name in vqc.__all__))]
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    assert listed - {"vqc"} == {name for package in packages for name in package.__all__}


def test_links_and_commands_name_things_that_exist():
    commands = typer.main.get_command(vqc.cli.app).commands
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists()
        for name, rest in re.findall(
            r"\bvqc (\w+)(.*)", "".join(blocks(page, "sh")).replace("\\\n", "")
        ):
            known = {word for option in commands[name].params for word in option.opts}
            assert set(re.findall(r" (--?[a-z][\w-]*)", rest)) <= known
