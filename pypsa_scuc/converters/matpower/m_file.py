"""The variables that a ``.m`` file defines, by data and by a few forms of statement."""

import re
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

import numpy as np
from matpowercaseframes.reader import parse_file

from pypsa_scuc.arrays import Floats
from pypsa_scuc.converters.documents import check_text, check_values, decoded, read_bytes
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
#: An apostrophe right after a value transposes it, and starts no text.
_TEXT = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_DATA = re.compile(
    rf"([\w.]+)\s*=\s*(\[[^\]]*\]|\{{(?:{_TEXT}|[^}}'\"])*+\}}|{_TEXT})(?=[ \t\v]*[;,\n])"
)
_START = re.compile(r"[^\s;,]")
_KEYWORD = re.compile(r"(else|end|endif)\b")
#: What tells where a statement ends.
_MARK = re.compile(rf"{_TEXT}|[][(){{}};,\n]|(?<=\s)(?:else|elseif|end|endif)\b")
_FUNCTION = re.compile(r"function\b")
_NO_EFFECT = re.compile(r"function\b.*|endfunction|(disp|display|f?printf|warning)\s*\(.*")
_INDEX_CALL = re.compile(r"\[([\w\s,]*)\]\s*=\s*(\w+)(\(\))?")
_IF = re.compile(r"if\b")
_DEEPEST = 50
_OTHER_BLOCK = re.compile(r"(elseif|for|parfor|while|switch|try)\b")


def read_variables(path: Path) -> Variables:
    """Return matrices as arrays, and cell arrays as lists of rows of texts."""
    content = read_bytes(path)
    check_text(path, content)
    text = _without_comments(decoded(content))
    check_values(path, len(text) // 2)
    variables: Variables = {}
    # For each open "if", whether its present part runs.
    blocks: list[bool] = []
    values = 0
    for start, statement, data in _statements(text):
        runs = all(blocks)
        try:
            if _OTHER_BLOCK.match(statement) or len(blocks) > _DEEPEST:
                raise NotArithmeticError
            if _IF.match(statement):
                blocks.append(runs and bool(evaluate(statement[2:], variables).all()))
            elif statement == "else" and blocks:
                blocks[-1] = not blocks[-1]
            elif statement in ("end", "endif"):
                del blocks[-1:]
            elif not runs:
                continue
            elif data:
                variables[statement] = _data(path, statement, data, variables)
                values += getattr(variables[statement], "size", 0)
            elif statement == "return" or (_FUNCTION.match(statement) and variables):
                # A further function runs only if it is called, and no call is read.
                return variables
            else:
                values += _follow(statement, variables)
        except NotArithmeticError:
            line = 1 + sum(text.count(x, 0, start) for x in ("\n", _CONTINUED))
            raise ValueError(
                f"{path.name}, line {line}: {statement[:60]!r} is more than plain numbers or a "
                "conversion of units, and a file is never run. Load it in MATPOWER and save it "
                "with savecase."
            ) from None
        check_values(path, values)
    if not all(blocks):
        raise ValueError(f"{path.name} has an 'if' without an 'end'. Add it.")
    return variables


def _statements(text: str) -> Iterator[tuple[int, str, str]]:
    """Yield where each starts, and its text. Plain data comes as a name, and then the data."""
    end = 0
    while first := _START.search(text, end):
        start = first.start()
        if found := _DATA.match(text, start):
            end = found.end()
            yield start, found[1], found[2]
        else:
            keyword = _KEYWORD.match(text, start)
            end = keyword.end() if keyword else _end_of_statement(text, start)
            yield start, " ".join(text[start:end].split()), ""


def _end_of_statement(text: str, start: int) -> int:
    depth = 0
    for found in _MARK.finditer(text, start):
        mark = found[0]
        if mark in ("(", "[", "{"):
            depth += 1
        elif mark in (")", "]", "}"):
            depth -= 1
        elif mark == "\n" or (depth <= 0 and mark[0] not in "'\"" and found.start() > start):
            return found.start()
    return len(text)


def _without_comments(text: str) -> str:
    lines = text.splitlines()
    # Block comments nest.
    steps = ({"%{": 1, "%}": -1}.get(line.strip(), 0) for line in lines)
    depths = accumulate(steps, lambda depth, step: max(depth + step, 0))
    text = "".join(f"{'' if depth > 0 else line}\n" for line, depth in zip(lines, depths))
    return re.sub(
        rf"({_TEXT})|(\.\.\..*\n)|[%#].*", lambda x: x[1] or (_CONTINUED if x[2] else ""), text
    )


def _follow(statement: str, variables: Variables) -> int:
    """Carry out a statement, and return how many values it has set."""
    if statement == "define_constants":
        variables |= CONSTANTS
    elif (call := _INDEX_CALL.fullmatch(statement)) and call[2] in INDEX_FUNCTIONS:
        variables |= zip(re.findall(r"\w+", call[1]), INDEX_FUNCTIONS[call[2]].values())
    elif not _NO_EFFECT.fullmatch(statement):
        target, _, expression = statement.partition("=")
        value = evaluate(expression, variables)
        assign(target, value, variables)
        return value.size
    return 0


def _data(path: Path, name: str, text: str, variables: Variables) -> Floats | list[list[str]] | str:
    if text[0] in "'\"":
        return _unquoted(text)
    if text[0] == "{":
        rows = re.findall(rf"(?:{_TEXT}|[^;\n])+", text[1:-1])
        cells = (re.findall(rf"{_TEXT}|[^\s,]+", row) for row in rows)
        return [list(map(_unquoted, row)) for row in cells if row]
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


def _unquoted(text: str) -> str:
    quote = text[0]
    return text[1:-1].replace(2 * quote, quote) if quote in "'\"" else text
