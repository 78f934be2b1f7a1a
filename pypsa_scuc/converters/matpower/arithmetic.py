"""The little arithmetic with which cases convert their units. Python only parses it."""

import ast
import re
from typing import Any

import numpy as np

from pypsa_scuc.arrays import Floats

#: Values by name, such as "Vbase" or "mpc.bus".
Variables = dict[str, Any]
_FUNCTIONS = {
    "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
}  # fmt: skip
_OPERATORS = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power,
}  # fmt: skip
_COMPARISONS = {
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_NUMBERS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "true": 1.0, "false": 0.0}
#: A case is read as if someone took its result.
_NUMBERS |= {"nargin": 0.0, "nargout": 1.0}
#: Stands for MATLAB's colon. No MATLAB name starts like this.
_ALL = "_all"
_LONGEST = 400


class NotArithmeticError(ValueError):
    """The text is none of the forms that are read."""


def evaluate(text: str, variables: Variables) -> Floats:
    """Return the value of an expression of numbers, variables and parts of tables."""
    with np.errstate(all="ignore"):
        return _value(_parsed(text), variables)


def assign(target: str, value: Floats, variables: Variables) -> None:
    """Set a variable, or a part of a table."""
    node = _parsed(target)
    if not isinstance(node, ast.Call):
        variables[_name(node)] = value
        return
    table, place = _part(node, variables)
    if value.size > 1 and value.shape != table[place].shape:
        raise NotArithmeticError
    table[place] = value


def _parsed(text: str) -> ast.expr:
    if len(text) > _LONGEST or re.search(r"\*\*|//|#", text):
        raise NotArithmeticError
    # Spaces part the items of a list, which only plain items leave clear.
    if re.search(r"\[[^\]]*[^\w\s,.\]]", text):
        raise NotArithmeticError
    text = re.sub(r"\[([\w\s,.]*)\]", lambda x: f"[{','.join(re.findall(r'[^ ,]+', x[1]))}]", text)
    text = re.sub(r"\.(?=[*/^])", "", text).replace("^", "**").replace(":", _ALL)
    text = re.sub(r"^\s*[~!](?!=)([\w.]+)\s*$", r"\1 == 0", text.replace("~=", "!="))
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise NotArithmeticError from None


def _value(node: ast.expr, variables: Variables) -> Floats:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.array([[number]], float)
        case ast.List(elts=[_, *_] as items):
            return np.array([[scalar(_value(x, variables)) for x in items]])
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _value(operand, variables) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
            # MATLAB and Python group a^b^c differently.
            raise NotArithmeticError
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return _combined(_value(left, variables), operator, _value(right, variables))
        case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test) in _COMPARISONS:
            one, other = (scalar(_value(x, variables)) for x in (left, right))
            return np.full((1, 1), float(_COMPARISONS[type(test)](one, other)))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, variables))
        case ast.Call():
            table, place = _part(node, variables)
            return table[place]
    value = variables.get(_name(node), _NUMBERS.get(_name(node)))
    if not isinstance(value, np.ndarray | int | float):
        raise NotArithmeticError
    return np.array(value, float, ndmin=2)


def _combined(left: Floats, operator: ast.operator, right: Floats) -> Floats:
    """Refuse what would be a product, a quotient or a power of matrices."""
    is_allowed = {
        ast.Mult: left.size == 1 or right.size == 1,
        ast.Div: right.size == 1,
        ast.Pow: left.size == right.size == 1,
    }.get(type(operator), left.shape == right.shape or 1 in (left.size, right.size))
    if not is_allowed:
        raise NotArithmeticError
    return _OPERATORS[type(operator)](left, right)


def _part(node: ast.Call, variables: Variables) -> tuple[Floats, Any]:
    """Return a table, and the rows and columns that a call such as ``mpc.bus(:, PD)`` picks."""
    table = variables.get(_name(node.func))
    if not isinstance(table, np.ndarray) or len(node.args) != 2 or node.keywords:
        raise NotArithmeticError
    positions = []
    for index, size in zip(node.args, table.shape):
        is_all = isinstance(index, ast.Name) and index.id == _ALL
        numbers = np.arange(1, size + 1) if is_all else _value(index, variables).ravel()
        if len(numbers) > size or not np.isin(numbers, np.arange(1, size + 1)).all():
            raise NotArithmeticError
        positions.append(numbers.astype(int) - 1)
    return table, np.ix_(*positions)


def _name(node: ast.expr) -> str:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=owner, attr=field):
            return f"{_name(owner)}.{field}"
    raise NotArithmeticError


def scalar(value: Floats) -> float:
    """Return the one number of a value."""
    if value.size != 1:
        raise NotArithmeticError
    return value.item()
