"""The manual's pages, as tests read them."""

from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
# What follows this line in a page is written by `python -m tests.docs.reference`.
GENERATED = "<!-- The rest is written from the code by `python -m tests.docs.reference`. -->"


def written_part(page):
    return page.read_text(encoding="utf-8").partition(GENERATED)[0]


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(written_part(page))


def code_blocks(page):
    """Each fenced block as its language and its text."""
    return [(token.info, token.content) for token in tokens(page) if token.type == "fence"]


def tables(page):
    """Each table as a list of rows, the header first."""
    found = []
    is_cell = False
    for token in tokens(page):
        if token.type == "table_open":
            found.append([])
        elif token.type == "tr_open":
            found[-1].append([])
        elif is_cell:
            found[-1][-1].append(token.content)
        is_cell = token.type in ("th_open", "td_open")
    return found
