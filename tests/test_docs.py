"""The Python blocks of the README and the manual run, top to bottom per page, as a reader would run them."""

import re
import sys
import textwrap
import types
from pathlib import Path

import jax
import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```(?:python|py)\b.*\n((?:.*\n)*?)\1```", re.MULTILINE)


def blocks(text):
    """Each block's code, after enough blank lines that a traceback points into the page."""
    return ["\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2]) for match in BLOCK.finditer(text)]


PAGES = {
    path.relative_to(ROOT).as_posix(): code
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if (code := blocks(path.read_text(encoding="utf-8")))
}
MARKS = {"README.md": (), "docs/gallery.md": pytest.mark.slow}


@pytest.fixture
def script(tmp_path, monkeypatch):
    """The globals of a new script in an empty folder, with JAX's default precision."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    double = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    with matplotlib.rc_context():
        yield vars(module)
    jax.config.update("jax_enable_x64", double)


@pytest.mark.parametrize("page", [pytest.param(page, marks=MARKS.get(page, pytest.mark.long)) for page in PAGES])
def test_the_code_of_a_page_runs(page, script):
    for code in PAGES[page]:
        exec(compile(code, ROOT / page, "exec"), script)


def test_only_python_blocks_are_found_and_they_keep_their_line_numbers():
    text = "```sh\nls\n```\n```python\na = 1\n```\n- item\n\n    ```python\n    b = 2\n    ```\n"
    assert blocks(text) == ["\n" * 4 + "a = 1\n", "\n" * 9 + "b = 2\n"]
    assert "docs/index.md" in PAGES


def test_every_page_is_in_the_navigation():
    """Zensical checks links, but builds a page that nothing leads to without a warning."""
    listed = re.findall(r"- (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(listed) == {path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*.md")}
