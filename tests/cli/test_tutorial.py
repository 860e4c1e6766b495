"""The tutorial's commands, taken from the page and run by a shell in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

from command_line import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def wording(text):
    """Its lines, without the figures and the padding, which may differ between processors."""
    lines = (re.sub(r"[\d.,]*\d", "0", line).replace("─", "").split() for line in text.splitlines())
    return {" ".join(words) for words in lines if words}


def test_the_commands_run_and_print_and_write_what_the_page_shows(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-e", "-c", "".join(blocks("sh"))],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert wording("".join(blocks("text"))) - wording(done.stdout) == set()
    scenario = (tmp_path / "lab.toml").read_text(encoding="utf-8")
    assert all(part in scenario for block in blocks("toml") for part in block.split("\n\n"))
    for name in set(re.findall(r"`([\w/-]+\.(?:toml|bnet|csv|sqlite|html|png|pdf))`", PAGE)):
        assert (tmp_path / name).stat().st_size, name
