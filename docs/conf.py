"""The manual as a site. Pages are plain Markdown, so that they read the same on a git host."""

import re

from pygments.lexers.special import TextLexer

project = html_title = "canopycube"
extensions = ["myst_parser"]
myst_heading_anchors = 3
nitpicky = True
highlight_language = "none"
html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_use_index = False


def add_navigation(app, page, source):
    """Make the sidebar from the index's own headings and links. A page that it leaves out fails the build."""
    if page != "index":
        return
    listed = set()
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        linked = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", section))
        pages = "\n".join(name for name in linked if name not in listed)
        listed.update(linked)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_navigation)
