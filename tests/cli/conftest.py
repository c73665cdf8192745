from typing import NamedTuple

import pytest

from vqc import cli


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def vqc_command(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, in this process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vqc.cli.runtime.cache_folder", lambda: None)

    def run(line):
        with pytest.raises(SystemExit) as exit:
            cli.run(line.split())
        return Run(exit.value.code, *capsys.readouterr())

    return run
