"""A piece of an SBML model's mathematics as a `Formula`, from the tree that libsbml gives."""

import itertools
import math
from typing import Any

import libsbml

from mcjax.errors import InputError, suggest
from mcjax.petab.formulas import (
    COMPARISONS,
    TIME,
    UNARY,
    Formula,
    call,
    check_depth,
    names_in,
    piecewise,
    substituted,
)

_NAMED = {f"FUNCTION_{name.upper()}": name for name in (*UNARY, "min", "max", "rem", "factorial")}
_NAMED |= {f"LOGICAL_{name.upper()}": name for name in ("and", "or", "xor", "not")}
_NAMED |= {"FUNCTION_LN": "log", "FUNCTION_CEILING": "ceil", "FUNCTION_POWER": "pow"}
_NAMED |= {"PLUS": "add", "TIMES": "mul", "DIVIDE": "truediv", "POWER": "pow"}
_NAMED |= {"RELATIONAL_LT": "lt", "RELATIONAL_LEQ": "le", "RELATIONAL_EQ": "eq"}
_NAMED |= {"RELATIONAL_GT": "gt", "RELATIONAL_GEQ": "ge", "RELATIONAL_NEQ": "ne"}
_OPERATIONS = {
    getattr(libsbml, f"AST_{name}"): operation
    for name, operation in _NAMED.items()
    if hasattr(libsbml, f"AST_{name}")
}
_LEAVES: dict[int, Formula] = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    # This is the value that SBML Level 3 fixes.
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,
}
_REFUSED = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


class Mathematics:
    """Reads one model's formulas, and writes out its function definitions within them."""

    def __init__(self, model: Any) -> None:
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._functions = dict[str, tuple[list[str], Formula]]()

    def formula(self, node: Any, depth: int = 0) -> Formula:
        """The formula at a node of libsbml's tree."""
        if node is None:
            raise InputError("its mathematics is missing.")
        check_depth(depth)
        kind = node.getType()
        if kind in _REFUSED:
            raise InputError(f"the {_REFUSED[kind]} function is not supported.")
        if kind in _LEAVES:
            return _LEAVES[kind]
        if node.isNumber():
            return float(node.getValue())
        if kind == libsbml.AST_NAME:
            return node.getName()
        arguments = [self.formula(child, depth + 1) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._called(node.getName(), arguments, depth)
        return _operation(node, arguments)

    def _called(self, name: str, arguments: list[Formula], depth: int) -> Formula:
        if name not in self._definitions:
            raise InputError(f"there is no function {name!r}.{suggest(name, self._definitions)}")
        if name not in self._functions:
            given = self._definitions[name]
            names = [given.getArgument(i).getName() for i in range(given.getNumArguments())]
            # A function that calls itself ends at the limit on depth.
            body = self.formula(given.getBody(), depth + 1)
            for other in set(names_in(body)) - {*names, TIME}:
                raise InputError(f"the function {name} uses {other!r}, which is no argument of it.")
            self._functions[name] = names, body
        names, body = self._functions[name]
        if len(names) != len(arguments):
            raise InputError(f"{name} takes {len(names)} arguments, and has {len(arguments)}.")
        return substituted(body, dict(zip(names, arguments, strict=True)))


def _children(node: Any) -> list[Any]:
    """libsbml nests a long sum or product to the left, one level for each term."""
    listed = lambda parent: [parent.getChild(i) for i in range(parent.getNumChildren())]
    children, kind = listed(node), node.getType()
    if kind in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        while children and children[0].getType() == kind:
            children[:1] = listed(children[0])
    return children


def _operation(node: Any, arguments: list[Formula]) -> Formula:
    kind, count = node.getType(), len(arguments)
    if kind == libsbml.AST_MINUS:
        return call("neg" if count == 1 else "sub", *arguments)
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        return piecewise(*arguments)
    if kind == libsbml.AST_FUNCTION_LOG:
        if count == 2 and arguments[0] != 10:
            return call("truediv", call("log", arguments[1]), call("log", arguments[0]))
        return call("log10", *arguments[count == 2 :])
    if kind == libsbml.AST_FUNCTION_ROOT:
        if count == 2 and arguments[0] != 2:
            return call("pow", arguments[1], call("truediv", 1.0, arguments[0]))
        return call("sqrt", *arguments[count == 2 :])
    if kind == libsbml.AST_FUNCTION_QUOTIENT:
        return call("trunc", call("truediv", *arguments))
    if kind == libsbml.AST_LOGICAL_IMPLIES and count == 2:
        return call("or", call("not", arguments[0]), arguments[1])
    if kind not in _OPERATIONS:
        raise InputError(f"the MathML element {node.getName() or kind} is not supported.")
    if _OPERATIONS[kind] in COMPARISONS and count > 2:
        return call("and", *(call(_OPERATIONS[kind], *x) for x in itertools.pairwise(arguments)))
    return call(_OPERATIONS[kind], *arguments)
