import importlib
import re

from command_line import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_limits_page_states_every_limit():
    constants = {}
    for path in ROOT.glob("*/bcnmesh*/**/*.py"):
        for name in re.findall(r"^([A-Z]\w+_MAX) =", path.read_text(), re.MULTILINE):
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts[1:])
            constants[name] = getattr(importlib.import_module(module), name)
    rows = re.findall(r"\| ([\d,.e]+)( MiB)? \| `(\w+)` \|", (ROOT / "docs/limits.md").read_text())
    stated = {name: float(n.replace(",", "")) * (2**20 if mib else 1) for n, mib, name in rows}
    assert stated == {name: float(value) for name, value in constants.items()}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    links = {
        page: {page.parent / to for to in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())}
        for page in PAGES
    }
    assert [target for targets in links.values() for target in targets if not target.exists()] == []
    assert set(PAGES[1:]) <= links[PAGES[0]]


def test_every_link_to_a_heading_finds_it():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    broken = [
        (page.name, to, anchor)
        for page in PAGES
        for to, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text())
        if anchor not in anchors(page.parent / to if to else page)
    ]
    assert broken == []
