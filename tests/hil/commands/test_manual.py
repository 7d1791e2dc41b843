"""The manual's commands run as written. Its `console` blocks need a board, and are only parsed."""

import re
import shlex
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[3] / "docs"


def commands(page, language):
    blocks = re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)
    return [shlex.split(line.removeprefix("$ "))[1:] for block in blocks for line in block.splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["commands.md", "your-rig.md", "your-robot.md"])
def test_a_page_runs_from_top_to_bottom(upright, page):
    assert commands(page, "sh")
    for words in commands(page, "sh"):
        ran = upright(*words)
        assert ran.status == 0, (words, ran.err)
    for words in commands(page, "console"):
        assert upright(*words, "--help").status == 0, words


@pytest.mark.slow
def test_the_guide_leads_from_equations_to_a_certificate(upright):
    for language, block in re.findall(r"```(\w+)\n(.*?)```", (DOCS / "your-model.md").read_text("utf-8"), re.DOTALL):
        if language == "toml":
            with open("beam.toml", "a", encoding="utf-8") as file:
                file.write(block)
        elif language == "sh":
            for line in block.splitlines():
                assert upright(*shlex.split(line)[1:]).status == 0, line
        elif language == "python":
            exec(block, {})
    assert Path("beam.png").exists()
