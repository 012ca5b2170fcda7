"""Opening an SBML file with libsbml, once it is known to be safe to open."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from mcjax.errors import InputError, located
from mcjax.petab.files import text_of

#: Limits on XML elements within each other, and on the terms of one MathML operation. They are
#: choices that keep libsbml, which recurses over both, within its stack.
MAX_XML_DEPTH, MAX_OPERANDS = 200, 5_000


def read_document(path: Path) -> Any:
    """libsbml's document for a file, which has a model and no errors."""
    # The text is already decoded, whatever encoding it declares.
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text_of(path))
    used = _checked_namespaces(path, text)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    with located(path):
        _check_packages(document, used)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            reason = " ".join(error.getMessage().split())[-400:]
            raise InputError(f"{path}, line {error.getLine()}: this is not valid SBML. {reason}")
    if document.getModel() is None:
        raise InputError(f"{path} has no SBML model in it.")
    return document


def _checked_namespaces(path: Path, text: str) -> set[str]:
    """Refuse entities and deep nesting before libsbml sees them. Gives the namespaces in use."""
    parser, children, used = expat.ParserCreate("utf-8", " "), [0], set[str]()

    def refuse(reason: str) -> None:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: {reason}")

    def opened(name: str, attributes: dict[str, str]) -> None:
        # The root's attributes only say which packages are required.
        own = [name, *attributes] if len(children) > 1 else [name]
        used.update(each.rpartition(" ")[0] for each in own)
        children[-1] += 1
        children.append(0)
        if len(children) > MAX_XML_DEPTH:
            refuse(f"elements are nested more deeply than the limit of {MAX_XML_DEPTH}.")

    def closed(name: str) -> None:
        if children.pop() > MAX_OPERANDS and name.endswith("apply"):
            refuse(f"an operation has more than the limit of {MAX_OPERANDS:,} terms.")

    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE is not allowed. Remove it.")
    try:
        parser.Parse(text.encode(), True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise InputError(f"{path}, line {error.lineno}: this is not XML: {reason}.") from None
    return used


def _check_packages(document: Any, used: set[str]) -> None:
    """A package that is declared, and of which the model uses nothing, changes nothing."""
    if document.getLevel() == 1:
        raise InputError("SBML Level 1 is not supported. Convert it to Level 2 or 3.")
    spaces = document.getNamespaces()
    for i in range(spaces.getLength() if spaces and document.getLevel() > 2 else 0):
        uri = spaces.getURI(i)
        if uri in used and not uri.endswith("/core") and document.getPackageRequired(uri):
            raise InputError(f"the required SBML package {spaces.getPrefix(i)!r} is not supported.")
