"""Formulas: parsed into a flat stack program of array operations, never handed to `eval`."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, partial
from typing import NamedTuple, NoReturn

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.errors import InputError, counted, quoted, suggestion
from hsfem_mpi.io.bounds import Bounds
from hsfem_mpi.io.contours import Contours, Scales, contours_of, is_gentle
from hsfem_mpi.io.operations import (
    BINARY,
    COMPARISONS,
    CONSTANTS,
    FUNCTIONS,
    NOT,
    Operation,
    Step,
    compare,
    evaluated,
    whole_power,
)
from hsfem_mpi.io.separation import separated
from hsfem_mpi.io.switches import switch_times

Calls = Mapping[str, Callable[[list[str]], str]]

AXES = ("x", "y", "z")

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<symbol>\*\*|[<>=!]=|&&|\|\||//|\S)"
)
# One character for one, so that columns stay true.
_TYPOGRAPHY = str.maketrans("−–×·⋅∗÷\u200b\ufeff", "--****/  ")
_SPELLINGS = {
    "**": "^",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}
_WORDS = ("and", "or", "not")
_FIXES = {
    "=": "compare with '==', or give only the right-hand side",
    "//": "write floor(a / b)",
    **dict.fromkeys("!~", "negate with 'not'"),
    **dict.fromkeys("[]{}", "group with round brackets"),
    **dict.fromkeys(("?", ":", "if"), "write where(condition, a, b)"),
}

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(COMPARISONS, _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%", _PRODUCT),
    "^": _POWER,
}
_WHOLE_POWERS = frozenset(range(-8, 9)) - {0}


class Formula:
    """An arithmetic expression in named variables. `names` holds the ones it uses.

    `calls` are functions that act while parsing: `calls[name]` gets the source text of each
    argument, and returns the name of a variable that stands for the call.
    """

    def __init__(
        self,
        text: str,
        variables: Collection[str],
        calls: Calls | None = None,
        program: list[Step] | None = None,
    ) -> None:
        if len(text) > limits.FORMULA_LENGTH:
            raise InputError(
                f"the formula has {len(text):,} characters; "
                f"shorten it to {limits.FORMULA_LENGTH:,} at most"
            )
        self.text = text
        if not program:
            program = (
                _parsed(text, variables, calls) if calls else _last_parsed(text, (*variables,))
            )
        self._program: list[Step] = program
        self.names = frozenset(step for step in self._program if isinstance(step, str))

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    @property
    def numbers(self) -> list[float]:
        return [step for step in self._program if isinstance(step, float)]

    @property
    def is_gentle(self) -> bool:
        """Whether it is plain from its operations that the formula has no jump and no peak."""
        return is_gentle(self._program)

    def separated(self, name: str) -> list[tuple["Formula", "Formula"]] | None:
        """Write it as a sum of products: a formula without this variable, times one in it alone."""
        products = separated(self._program, name)
        if products is None:
            return None
        return [(self._of(other), self._of(own)) for other, own in products]

    def switches(self, name: str, last: float) -> Floats:
        """Return the values of this variable, from 0 to `last`, at which the formula may jump."""
        return switch_times(self._program, name, last)

    def contours(
        self, variables: Mapping[str, Bounds], scales: Scales
    ) -> list[tuple["Formula", Contours]]:
        """List the parts on whose contours the formula jumps, or is too steep for the cells."""
        found = contours_of(self._program, variables, scales)
        return [(self._of(contours.program), contours) for contours in found]

    def _of(self, program: list[Step]) -> "Formula":
        return Formula(self.text, (), program=program)

    def __call__(self, values: Mapping[str, Array | float]) -> Floats:
        """Return a new array, with the broadcast shape of the variables. It may hold inf or nan."""
        inputs = {name: np.asarray(values[name], dtype=np.float64) for name in self.names}
        with np.errstate(all="ignore"):
            result = np.asarray(evaluated(self._program, inputs), dtype=np.float64)
        return result.copy() if any(result is given for given in inputs.values()) else result


class _Token(NamedTuple):
    kind: str  # "number", "name", "end", or a symbol in its standard spelling
    text: str
    start: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text if text.isascii() else text.translate(_TYPOGRAPHY)):
        kind, word = str(match.lastgroup), match.group()
        if kind == "symbol":
            kind = _SPELLINGS.get(word, word)
        elif word.lower() in _WORDS:
            kind = word.lower()
        tokens.append(_Token(kind, word, match.start()))
    return [*tokens, _Token("end", "", len(text))]


def _matching(word: str, known: Collection[str]) -> str | None:
    """The known name that is `word`, or the only one that differs from it just in case."""
    if word in known:
        return word
    alike = [name for name in known if name.lower() == word.lower()]
    return alike[0] if len(alike) == 1 else None


def _parsed(text: str, variables: Collection[str], calls: Calls | None = None) -> list[Step]:
    with np.errstate(all="ignore"):
        return _FormulaParser(text, variables, calls or {}).parse()


# A reader often first asks whether a text is a formula, and then for that formula.
_last_parsed = lru_cache(maxsize=1)(_parsed)


class _FormulaParser:
    """Precedence climbing. It recurses only on nesting, so a long sum costs no depth."""

    def __init__(self, text: str, variables: Collection[str], calls: Calls) -> None:
        self.text = text
        self.variables = variables
        self.calls = calls
        self.tokens = _tokens(text)
        self.position = 0
        self.program: list[Step] = []

    def parse(self) -> list[Step]:
        if self.peek().kind == "end":
            raise InputError("the formula is empty; write a number or an expression")
        self.expression(_OR, 0)
        if self.peek().kind != "end":
            self.refuse_after_value()
        return self.program

    def peek(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def emit(self, operation: Operation, count: int) -> None:
        """Apply an operation to the last `count` values: at once, if they are all constants."""
        operands = self.program[-count:]
        if all(isinstance(step, float) for step in operands):
            self.program[-count:] = [float(operation(*operands))]
        else:
            self.program.append((operation, count))

    def emit_power(self) -> None:
        exponent = self.program[-1]
        if isinstance(exponent, float) and exponent in _WHOLE_POWERS:
            self.program.pop()
            self.emit(partial(whole_power, int(exponent)), 1)
        else:
            self.emit(np.power, 2)

    def expression(self, weakest: int, depth: int) -> None:
        """A value, and all following operators that bind at least as tightly as `weakest`."""
        self.value(weakest, depth)
        while (precedence := _PRECEDENCE.get(self.peek().kind, 0)) >= weakest:
            if precedence == _COMPARISON:
                tests = []
                while self.peek().kind in COMPARISONS:
                    tests.append(COMPARISONS[self.take().kind])
                    self.expression(_SUM, depth)
                self.emit(partial(compare, tuple(tests)), len(tests) + 1)
            elif precedence == _POWER:
                self.take()
                self.expression(_SIGN, depth + 1)
                self.emit_power()
            else:
                operation = BINARY[self.take().kind]
                self.expression(precedence + 1, depth)
                self.emit(operation, 2)

    def value(self, weakest: int, depth: int) -> None:
        token = self.take()
        if depth > limits.FORMULA_DEPTH:
            self.refuse(token, f"nested more than {limits.FORMULA_DEPTH} deep; write it flatter")
        if token.kind == "number":
            self.program.append(float(token.text))
        elif token.kind == "name" and self.peek().kind == "(":
            self.call(token, depth)
        elif token.kind == "name":
            self.program.append(self.named(token))
        elif token.kind == "(":
            self.expression(_OR, depth + 1)
            self.close(token)
        elif token.kind in ("+", "-"):
            self.expression(_SIGN, depth + 1)
            if token.kind == "-":
                self.emit(np.negative, 1)
        elif token.kind == "not" and weakest <= _NOT:
            self.expression(_NOT, depth + 1)
            self.emit(NOT, 1)
        elif token.kind == "not":
            self.refuse(token, "'not' follows a tighter operator; write (not ...)")
        elif token.kind == "end":
            self.refuse(token, "the formula ends too early; add the missing value")
        else:
            fix = _FIXES.get(token.kind, "put a number, a name or '(' here")
            self.refuse(token, f"{quoted(token.text)} is not a value; {fix}")

    def named(self, token: _Token) -> str | float:
        word = token.text
        if word in CONSTANTS and word not in self.variables:
            return CONSTANTS[word]
        if (variable := _matching(word, self.variables)) is not None:
            return variable
        alike = [name for name in self.variables if name.lower() == word.lower()]
        if word.lower() in CONSTANTS and not alike:
            return CONSTANTS[word.lower()]
        if word.lower() in FUNCTIONS or _matching(word, self.calls):
            self.refuse(token, f"{quoted(word)} is a function; write {quoted(word + '(...)')}")
        if word in ("np", "numpy", "math"):
            fix = "write functions and constants with no prefix"
        elif word[-1] in "²³":
            fix = "write a power with '^'"
        elif len(word) > 1 and all(letter in self.variables or letter == "π" for letter in word):
            fix = f"write a product as {quoted('*'.join(word))}"
        else:
            fix = suggestion(word, alike or [*sorted(self.variables), "pi", "e"])
        return self.refuse(token, f"unknown name {quoted(word)}; {fix}")

    def call(self, token: _Token, depth: int) -> None:
        if (name := _matching(token.text, self.calls)) is not None:
            self.program.append(self.calls[name](self.argument_texts()))
            return
        name = token.text.lower()
        if name not in FUNCTIONS:
            if name in CONSTANTS or _matching(token.text, self.variables):
                self.refuse_after_value()
            fix = suggestion(name, [*self.calls, *FUNCTIONS])
            self.refuse(token, f"unknown function {quoted(token.text)}; {fix}")
        operation, fewest, most = FUNCTIONS[name]
        opening = self.take()
        count, decimal_comma = 0, False
        if self.peek().kind != ")":
            self.expression(_OR, depth + 1)
            count = 1
            while self.peek().kind == ",":
                decimal_comma |= self.at_decimal_comma()
                self.take()
                self.expression(_OR, depth + 1)
                count += 1
        self.close(opening)
        if not fewest <= count <= most:
            wanted = counted(int(fewest), "argument")
            if math.isinf(most):
                wanted = f"{fewest} or more arguments"
            fix = "add what is missing" if count < fewest else "remove the rest"
            if count > most and decimal_comma:
                fix = "write decimals with a point, as in 0.5"
            self.refuse(token, f"{name} takes {wanted}, not {count}; {fix}")
        if operation is np.power:
            self.emit_power()
        else:
            self.emit(operation, count)

    def argument_texts(self) -> list[str]:
        """Pass over a bracketed list, and return the source between its own commas."""
        opening = self.take()
        texts, start, level = [], opening.start + 1, 1
        while level:
            if self.peek().kind == "end":
                self.close(opening)
            token = self.take()
            level += (token.kind == "(") - (token.kind == ")")
            if level == 0 or (level == 1 and token.kind == ","):
                texts.append(self.text[start : token.start].strip())
                start = token.start + 1
        return [] if texts == [""] else texts

    def close(self, opening: _Token) -> None:
        if self.peek().kind == "end":
            self.refuse(opening, "this '(' is never closed; add ')'")
        if self.peek().kind != ")":
            self.refuse_after_value()
        self.take()

    def at_decimal_comma(self) -> bool:
        start = self.peek().start
        return re.fullmatch("[0-9],[0-9]", self.text[start - 1 : start + 2]) is not None

    def refuse_after_value(self) -> NoReturn:
        """Explain why the next token cannot follow the value before it."""
        before, token = self.tokens[self.position - 1], self.peek()
        if token.text in _FIXES:
            cause = f"{quoted(token.text)} is not an operator; {_FIXES[token.text]}"
        elif token.kind == "number" and before.kind == "number":
            cause = "two numbers in a row; join them, or put an operator between them"
        elif token.kind in ("number", "name", "("):
            product = quoted(f"{before.text}*{token.text}")
            cause = f"an operator is missing; write a product as {product}"
        elif token.kind == ")":
            cause = "this ')' closes nothing; remove it, or add '('"
        elif self.at_decimal_comma():
            cause = "a comma in a number; write decimals with a point, as in 0.5"
        else:
            cause = f"unexpected {quoted(token.text)}; remove it, or use an operator (+ - * / ^)"
        self.refuse(token, cause)

    def refuse(self, token: _Token, cause: str) -> NoReturn:
        raise InputError(f"column {token.start + 1} of {quoted(self.text)}: {cause}")
