"""Finding and adding XML elements by their local names. minidom keeps a file's prefixes, as Excel requires."""

from xml.dom.minidom import Document, Element


def children(parent: Element, name: str | None = None) -> list[Element]:
    return [child for child in parent.childNodes if isinstance(child, Element) and name in (None, child.localName)]


def descendants(parent: Document | Element, name: str) -> list[Element]:
    return list(parent.getElementsByTagNameNS("*", name))


def add(parent: Element, name: str, text: str = "", before: Element | None = None) -> Element:
    """A name without a prefix takes that of its parent."""
    document = parent.ownerDocument
    assert document is not None
    made = document.createElement(f"{parent.prefix}:{name}" if parent.prefix and ":" not in name else name)
    made.prefix = made.tagName.rpartition(":")[0] or None
    if text:
        made.appendChild(document.createTextNode(text))
    parent.insertBefore(made, before)
    return made
