"""Finding and adding XML elements by their local names. minidom keeps a file's prefixes, as Excel requires."""

from xml.dom.minidom import Document, Element, Text


def children(parent: Element, name: str | None = None) -> list[Element]:
    return [child for child in parent.childNodes if isinstance(child, Element) and name in (None, child.localName)]


def descendants(parent: Document | Element, name: str) -> list[Element]:
    return list(parent.getElementsByTagNameNS("*", name))


def text_of(element: Element, within: str | None = None) -> str:
    """All the text in an element, or in its descendants of the name `within`."""
    if within:
        return "".join(map(text_of, descendants(element, within)))
    nodes = (node for node in element.childNodes if isinstance(node, Text | Element))
    return "".join(node.data if isinstance(node, Text) else text_of(node) for node in nodes)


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


def document_bytes(element: Element) -> bytes:
    assert element.ownerDocument is not None
    return element.ownerDocument.toxml("UTF-8", element.ownerDocument.standalone)
