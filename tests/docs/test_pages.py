"""The examples in the manual run, and find the truth that they planted."""

import importlib.util
import pkgutil
import re
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
import typer
from matplotlib import pyplot

import vqc
import vqc.cli
from vqc.workflows import StationCovariance, WindCovariance

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [
    page for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")] if page.stem != "commands"
]
TUTORIALS = list(ROOT.glob("docs/tutorials/*.py"))
EXAMPLES = {
    f"{page.stem}:{number}": code
    for page in sorted(PAGES)
    for number, code in enumerate(blocks(page, "python"), 1)
}
# What must hold after each, in its own names. A filter must beat its observations' sd.
FINDINGS = {
    "README:1": "cycles.rmse(twin.truth, burn_in=50) < 0.3",
    "README:2": "recovers(tuning, length=100, sd=2, obs_sd=0.5)",
    "README:3": "fit.converged.all() and abs(fit.parameters['lifetime'].mean() - 2) < 0.01",
    "4d-var:1": "cycles.converged.all() and cycles.rmse(twin.truth, burn_in=10) < 0.1",
    "4d-var:2": "cycles.p_gross[twin.gross].mean() > 0.75 and cycles.rmse(twin.truth) < 1.5",
    "4d-var:3": "printed.split() == ['410', 'True']",  # the step of the 41st time
    "correlated-errors:1": "abs(np.mean(((found.state - truth) / found.sd) ** 2) - 1) < 0.1",
    "costs:1": "analysis.converged and abs(analysis.state - np.sin(x))[:46].max() < 0.1",
    "ensembles:1": "np.all(np.diff([*map(float, printed.split()[2::-1]), 1]) > 0)",
    "error-theory:1": "1 > float(printed.split()[0]) > float(printed.split()[1]) > 0",
    "evidence:1": "recovers(tuning, R=1, Q=0.25, memory=0.9)",
    "from-dapper:1": "abs(float(method.avrgs.err.rms.a.val) - 0.18) < 0.03",
    "from-dapper:2": "abs(float(printed) - 0.18) < 0.03",
    "from-gridpp:1": "printed == '1.15\\n'",
    "from-gridpp:2": "printed == '1.15\\n'",  # scikit-learn's
    "from-gridpp:3": "printed == '1.15\\n'",
    "from-iminuit:1": "printed == '2.02 ± 0.07\\n'",  # iminuit's
    "from-iminuit:2": "printed == '2.02 ± 0.07\\n'",
    "histograms:1": "abs(fit.mean - 0.3) < 3 * fit.mean_se and abs(fit.sd - 1) < 3 * fit.sd_se",
    "mapping:1": "abs(fit.increment(between) - np.sin(35 / 30)) < fit.sd(between) < 1",
    "quality-control:1": "abs(minima.best(0)[0] + 6.9247) < 1e-3",  # Lorenc's figure 4
    "results:1": "cycles.converged.all() and cycles.rmse(twin.truth) < 1",
    "shapes:1": "fit.converged.all() and abs(fit.parameters['lifetime'].mean() - 2) < 0.01",
    "tuning:1": "recovers(tuning, length_scale=10, sd=2, obs_sd=0.5)",
    "tuning:2": "recovers(vqc.tune(model, start, departures, trend=np.ones((200, 1))), **true)",
    "winds:1": "200e3 / 245 < vqc.winds.fly(route, field, background=(20, 0)).time < 200e3 / 240",
    "your-own:1": "vqc.analyse(cost).weight.argmin() == 7 and abs(fit.state['rate'] - 3) < 1e-3",
    "your-own:2": "float(printed) < 0.6",
}


def recovers(tuning, **truth):
    """Whether each estimate is within three standard errors of the truth, and those are small."""
    errors = np.hstack([tuning.parameters[name] - x for name, x in truth.items()])
    sds = np.hstack([tuning.standard_errors[name] for name in truth])
    return np.all(abs(errors) < 3 * sds) and np.all(sds < np.hstack([*truth.values()]) / 3)


def test_each_python_example_has_a_finding():
    assert FINDINGS.keys() == EXAMPLES.keys()


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_a_python_example_finds_what_it_should(name, capsys, tmp_path, monkeypatch):
    code, names = EXAMPLES[name], {"__name__": __name__}
    for peer in re.findall(r"^import (dapper|gridpp)", code, re.MULTILINE):
        if not importlib.util.find_spec(peer):
            pytest.skip(f"Only the benchmarks install {peer}.")
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    with jax.enable_x64("jax_enable_x64" in code), jax.numpy_rank_promotion("allow"):
        exec(code, names)
        pyplot.close("all")
        printed = capsys.readouterr().out
        assert re.search(r"\d", printed) and not re.search(r"\bnan\b", printed)
        known = names | {"printed": printed, "np": np, "recovers": recovers}
        assert eval(FINDINGS[name], known), printed


def test_the_example_covariance_file_reads(tmp_path):
    (tmp_path / "c.toml").write_text(*blocks(ROOT / "docs/guides/tuning.md", "toml"))
    assert StationCovariance.read(tmp_path / "c.toml").groups.obs_sd["private"] == 1.1


def test_the_example_wind_file_reads(tmp_path):
    (tmp_path / "c.toml").write_text(*blocks(ROOT / "docs/guides/winds.md", "toml"))
    assert WindCovariance.read(tmp_path / "c.toml").ambient[0].v == -35


def test_the_version_is_the_same_everywhere():
    stated = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert stated["version"] == vqc.__version__
    assert f"\nversion: {vqc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_names_in_the_text_exist():
    for page in [*PAGES, *TUTORIALS, *ROOT.glob("vqc/**/*.py")]:
        for name in re.findall(r"`(vqc(?:\.\w+)+)", page.read_text(encoding="utf-8")):
            assert pkgutil.resolve_name(name) is not None


def test_links_and_commands_name_things_that_exist():
    commands = typer.main.get_command(vqc.cli.app).commands
    for page in [*PAGES, *TUTORIALS]:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists()
        for name, rest in re.findall(
            r"\bvqc (\w+)(.*)", "".join(blocks(page, "sh")).replace("\\\n", "")
        ):
            known = {word for option in commands[name].params for word in option.opts}
            assert set(re.findall(r" (--?[a-z][\w-]*)", rest)) <= known
