"""The variables that a ``.m`` file defines, by data and by a few forms of statement."""

import re
from itertools import accumulate
from pathlib import Path

import numpy as np
from matpowercaseframes.reader import parse_file

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.documents import check_values, decoded, read_bytes
from pypsa_scuc.converters.matpower.arithmetic import (
    NotArithmeticError,
    Variables,
    assign,
    evaluate,
    scalar,
)
from pypsa_scuc.converters.matpower.constants import CONSTANTS, INDEX_FUNCTIONS

#: Takes the place of a line break after "...", so that lines can still be counted.
_CONTINUED = "\v"
_STATEMENT = re.compile(
    r"(?P<target>[\w.]+)\s*=\s*(?P<data>\[[^\]]*\]|\{(?:[^}']|'[^'\n]*')*+\}|'[^'\n]*'|\"[^\"\n]*\")"
    r"(?=[ \t\v]*[;,\n])"
    r"|[^\s;,][^;\n]*"
)
_FUNCTION = re.compile(r"function\b")
_NO_EFFECT = re.compile(
    r"function\b.*|end|endif|endfunction|(disp|display|f?printf|warning)\s*\(.*"
)
_INDEX_CALL = re.compile(r"\[([\w\s,]*)\]\s*=\s*(\w+)(\(\))?")
_OPENS_A_BLOCK = re.compile(r"(if|elseif|for|while|switch|try)\b")


def read_variables(path: Path) -> Variables:
    """Return matrices as arrays, and cell arrays as lists of rows of texts."""
    text = _without_comments(decoded(read_bytes(path)))
    check_values(path, len(text) // 2)
    variables: Variables = {}
    is_skipped = False
    for found in _STATEMENT.finditer(text):
        statement = " ".join(found[0].split()) if not found["data"] else found["target"]
        try:
            if is_skipped and _OPENS_A_BLOCK.match(statement):
                raise NotArithmeticError
            if statement == "else":
                is_skipped = not is_skipped
            elif is_skipped:
                is_skipped = not re.fullmatch(r"(.*, ?)?end(if)?", statement)
            elif found["data"]:
                variables[found["target"]] = _data(path, found["target"], found["data"], variables)
            elif statement == "return" or (_FUNCTION.match(statement) and variables):
                # A further function runs only if it is called, and no call is read.
                break
            elif statement.startswith("if "):
                condition, *body = re.split(r",(?![^(]*\))", statement.removeprefix("if "))
                is_true = evaluate(condition, variables).all()
                body = [x.strip() for x in body if x.strip()]
                for inner in body if is_true else ():
                    _follow(inner, variables)
                is_skipped = not is_true and body[-1:] not in (["end"], ["endif"])
            else:
                _follow(statement, variables)
        except NotArithmeticError:
            line = 1 + sum(text.count(x, 0, found.start()) for x in ("\n", _CONTINUED))
            raise ValueError(
                f"{path.name}, line {line}: {statement[:60]!r} is more than plain numbers or a "
                "conversion of units, and a file is never run. Load it in MATPOWER and save it "
                "with savecase."
            ) from None
    if is_skipped:
        raise ValueError(f"{path.name} has an 'if' without an 'end' on a line of its own. Add it.")
    return variables


def _without_comments(text: str) -> str:
    lines = text.splitlines()
    # Block comments nest.
    steps = ({"%{": 1, "%}": -1}.get(line.strip(), 0) for line in lines)
    depths = accumulate(steps, lambda depth, step: max(depth + step, 0))
    text = "".join(f"{'' if depth > 0 else line}\n" for line, depth in zip(lines, depths))
    return re.sub(
        r"('[^'\n]*')|(\.\.\..*\n)|[%#].*", lambda x: x[1] or (_CONTINUED if x[2] else ""), text
    )


def _follow(statement: str, variables: Variables) -> None:
    if statement == "define_constants":
        variables |= CONSTANTS
    elif (call := _INDEX_CALL.fullmatch(statement)) and call[2] in INDEX_FUNCTIONS:
        variables |= zip(re.findall(r"\w+", call[1]), INDEX_FUNCTIONS[call[2]].values())
    elif not _NO_EFFECT.fullmatch(statement):
        target, _, expression = statement.partition("=")
        assign(target, evaluate(expression, variables), variables)


def _data(path: Path, name: str, text: str, variables: Variables) -> Floats | list[list[str]] | str:
    if text[0] in "'\"":
        return text[1:-1]
    if text[0] == "{":
        rows = re.findall(r"(?:'[^'\n]*'|[^;\n])+", text[1:-1])
        cells = (re.findall(r"'((?:''|[^'])*)'|([^\s,]+)", row) for row in rows)
        return [[x.replace("''", "'") or y for x, y in row] for row in cells if row]
    # The parser wants one row in each line.
    lines = text.replace(",", " ").replace(_CONTINUED, " ").replace(";", "\n")
    rows = [row for row in parse_file("bus", f"mpc.bus = {lines};") or [] if row]
    widths = {len(row) for row in rows}
    if len(widths) > 1 and not name.endswith("cost"):
        raise ValueError(f"{name} must be plain numbers in rows of equal length.")
    check_values(path, len(rows) * max(widths, default=0))
    texts = {x for row in rows for x in row if isinstance(x, str)}
    values = {x: scalar(evaluate(x, variables)) for x in texts}
    matrix = np.full((len(rows), max(widths, default=0)), np.nan)
    for i, row in enumerate(rows):
        matrix[i, : len(row)] = [values[x] if isinstance(x, str) else x for x in row]
    return matrix
