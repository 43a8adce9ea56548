"""The manual's code runs and prints what is shown, its links work, and its reference is current."""

import json
import re
import runpy
from pathlib import Path

import matplotlib
import pytest

from pyomo_ddnorm import __version__
from pyomo_ddnorm.search.options import OPTIONS
from pyomo_ddnorm.search.settings import HOSTS, Settings

ROOT = Path(__file__).resolve().parent.parent
PATTERNS = "*.md", "docs/**/*.md", "benchmarks/README.md", "examples/*.md", "examples/*.ipynb"
PAGES = sorted(page for pattern in PATTERNS for page in ROOT.glob(pattern))
# Lines of the log that follow the clock or the course of the search.
VARYING = re.compile(r"[* ]|(Best|Bound|Gap|Nodes|Cuts|Diagrams|Seconds) ")


def text(page):
    content = page.read_text(encoding="utf-8")
    if page.suffix != ".ipynb":
        return content
    cells = json.loads(content)["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


def blocks(page):
    """Each Python block, and the output that is shown right after it."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, text(page), re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


def steady_lines(output):
    lines = re.sub(r"read in \S+ s", "", output).splitlines()
    return [line for line in lines if line and not VARYING.match(line)]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=name)
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, (code, shown) in enumerate(blocks(page), 1):
        exec(compile(code, f"{name(page)}, block {number}", "exec"), namespace)
        printed = steady_lines(capsys.readouterr().out)
        assert [line for line in steady_lines(shown) if line not in printed] == [], printed


def prose(page):
    return re.sub(r"```.*?```", "", text(page), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists() and (not anchor or anchor in anchors(target)), (target, anchor)


def test_every_page_and_picture_is_linked_from_another_page():
    linked = {target for page in PAGES for target, _ in links(page) if target != page}
    assert {*PAGES, *ROOT.glob("docs/images/*.png")} - linked <= {ROOT / "README.md"}


def test_the_reference_is_current():
    written = runpy.run_path(str(ROOT / "docs/write_api.py"))["page"]()
    assert text(ROOT / "docs/api.md") == written, "run python docs/write_api.py"


def test_every_option_and_host_is_described():
    section = text(ROOT / "docs/solver.md").partition("## Options")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \| (.*?) \|", section, re.MULTILINE)
    shown = {option: default for names, default in rows for option in re.findall(r"\w+", names)}
    assert shown.keys() == OPTIONS.keys()
    for option, default in shown.items():
        meant = [None, float("inf")] if default == "none" else [eval(re.sub("[`,]", "", default))]
        assert getattr(Settings, option) in meant, option
    assert all(f"| `{host}` |" in text(ROOT / "docs/algorithms.md") for host in HOSTS)


def test_the_changelog_starts_with_this_version():
    assert re.search(r"^## (.*)", text(ROOT / "CHANGELOG.md"), re.MULTILINE)[1] == __version__
