"""Read a formula into its fixed terms and its random terms, without evaluating any of it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from morpho.errors import DesignError, unknown
from morpho.stats.formula_expressions import Expression, quote

_LONGEST = 5000  # characters
_MOST_TERMS = 5000
_MOST_RANDOM = 8  # columns of all random terms together; the solver's cost grows as a high power
_RANDOM_FORMS = (
    "Add random terms like (1 | subject), (1 + years | subject), (1 + years || subject), "
    "(0 + years | subject), (1 | site/subject) or (1 | site:scanner)."
)

Token = tuple[str, str]  # kind ("name", "python", "value", "operator", "context") and text


@dataclass(frozen=True)
class Random:
    """One random term: correlated effects for each combination of the `groups` columns."""

    groups: tuple[str, ...]
    intercept: bool
    slopes: tuple[Expression, ...]

    @property
    def factor(self) -> str:
        return ":".join(self.groups)

    @property
    def text(self) -> str:
        effects = [str(int(self.intercept)), *(slope.text for slope in self.slopes)]
        return f"({' + '.join(effects)} | {':'.join(map(quote, self.groups))})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    `skeleton` is the fixed part as a formulaic formula in which the factors are called ``f0``,
    ``f1``, ...; `factors` maps those names to the expressions that they stand for.
    """

    text: str
    skeleton: Any
    factors: dict[str, Expression]
    random: tuple[Random, ...]

    @property
    def variables(self) -> list[str]:
        """The table's columns that it uses, in order of appearance, the random terms' last."""
        names = [name for each in self.factors.values() for name in each.variables]
        for term in self.random:
            names += [*(name for slope in term.slopes for name in slope.variables), *term.groups]
        return list(dict.fromkeys(names))

    def without(self, columns: Iterable[str]) -> str:
        """The fixed terms that use none of these columns, as a formula with an intercept."""
        terms, unwanted = [], set(columns)
        for term in self.skeleton:
            own = [self.factors[each.expr] for each in term.factors if each.expr in self.factors]
            if own and not any(unwanted & set(each.variables) for each in own):
                texts = [quote(e.text) if e.variables == [e.text] else e.text for e in own]
                terms.append(":".join(texts))
        return " + ".join(terms) or "1"


def formula_variables(formula: str, columns: Iterable[str]) -> list[str]:
    """The columns that a formula uses, random term included. Unknown ones are an error."""
    return parse_formula(formula, columns).variables


def parse_formula(text: str, columns: Iterable[str]) -> Formula:
    """Parse and check a formula against the names of a table's columns."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    if not isinstance(text, str) or not text.strip() or len(text) > _LONGEST:
        raise DesignError(
            f"A formula is a text of up to {_LONGEST} characters, such as 'group + age', or '1' "
            f"for the mean alone; got {repr(text)[:60]}."
        )
    try:
        tokens = [
            (token.kind.value, token.token)
            for token in tokenize(text.strip().removeprefix("~"))
            if token.kind
        ]
        fixed, random = _split_random(text, tokens)
        skeleton, factors = _fixed_part(text, fixed)
    except (FormulaicError, RecursionError, SyntaxError) as error:
        reason = str(error).split("\n")[0]
        raise DesignError(
            f"The formula {text!r} cannot be read: {reason} Write it like 'group * age + sex', "
            "with backticks round a column name that has spaces or signs."
        ) from None
    terms = tuple(term for bracket in random for term in _random_terms(text, bracket))
    if sum(term.intercept + len(term.slopes) for term in terms) > _MOST_RANDOM:
        raise DesignError(f"{text!r} has over {_MOST_RANDOM} random effects. Keep the main ones.")
    formula = Formula(text, skeleton, factors, terms)
    known = list(dict.fromkeys(map(str, columns)))
    for name in formula.variables:
        if name not in known:
            awkward = [each for each in known if not each.isidentifier() and name in each]
            awkward.sort(key=lambda each: (each not in text, not each.startswith(name)))
            hint = f" Write `{awkward[0]}` with its backticks." if awkward else ""
            problem = unknown("column", name, known, "the table")
            raise DesignError(f"In the formula {text!r}: {problem}{hint}")
    return formula


def _expression(token: Token) -> Expression:
    return Expression(token[1], is_column=token[0] == "name")


def _split_random(text: str, tokens: list[Token]) -> tuple[list[Token], list[list[Token]]]:
    """Take out the brackets that hold a bar."""
    if any(kind == "operator" and "~" in word for kind, word in tokens):
        raise DesignError(
            f"The formula {text!r} has a left side. Give only what follows '~': the measure that "
            "is tested is the response."
        )
    brackets = []
    while bars := [at for at, token in enumerate(tokens) if _is_bar(token)]:
        start = max((at for at in range(bars[0]) if tokens[at] == ("context", "(")), default=-1)
        stop = next((at for at in range(bars[0], len(tokens)) if tokens[at][1] == ")"), -1)
        before, after = tokens[: max(start, 0)], tokens[stop + 1 :]
        if (
            min(start, stop) < 0
            or before.count(("context", "(")) != before.count(("context", ")"))
            or before[-1:] not in ([], [("operator", "+")])
            or after[:1] not in ([], [("operator", "+")], [("operator", "-")])
        ):
            raise DesignError(f"The random part of {text!r} is not supported. {_RANDOM_FORMS}")
        brackets.append(tokens[start + 1 : stop])
        tokens = (before[:-1] or [("value", "1")]) + after
    return tokens, brackets


def _is_bar(token: Token) -> bool:
    return token[0] == "operator" and "|" in token[1]


def _random_terms(text: str, tokens: list[Token]) -> list[Random]:
    """The terms of one bracket: ``||`` makes one per effect, and ``a/b`` is a and a:b."""
    shape = "".join({"name": "x", "python": "f"}.get(kind, word) for kind, word in tokens)
    if not re.fullmatch(r"([01xf]|-1)(\+[01xf]|-1)*\|\|?x([:/]x)*", shape):
        raise DesignError(f"A random term of {text!r} is not supported. {_RANDOM_FORMS}")
    bar = next(at for at, token in enumerate(tokens) if _is_bar(token))
    slopes = tuple(_expression(token) for token in tokens[:bar] if token[0] in ("name", "python"))
    intercept = not re.search("0|-1", shape)
    if not intercept and not slopes:
        raise DesignError(f"A random term of {text!r} has no effects. {_RANDOM_FORMS}")
    effects = [(intercept, slopes)]
    if "||" in shape:
        effects = [*[(True, ())] * intercept, *((False, (slope,)) for slope in slopes)]
    names = [word for kind, word in tokens[bar:] if kind == "name"]
    ends = [at + 1 for at, sign in enumerate(re.findall("[:/]", shape)) if sign == "/"]
    return [Random(tuple(names[:end]), *each) for end in [*ends, len(names)] for each in effects]


def _fixed_part(text: str, tokens: list[Token]) -> tuple[Any, dict[str, Expression]]:
    from formulaic import Formula as Skeleton
    from formulaic.parser import DefaultFormulaParser

    named: dict[str, tuple[str, Expression]] = {}
    words = []
    for at, (kind, word) in enumerate(tokens):
        if kind in ("name", "python"):
            expression = _expression((kind, word))
            word = named.setdefault(expression.text, (f"f{len(named)}", expression))[0]
        elif kind == "value":
            _check_number(text, word, tokens[max(at - 2, 0) : at])
        elif not re.fullmatch(r"[-+*/:^()]+|in", word):
            raise DesignError(f"The formula {text!r} cannot contain {word!r}. Name each column.")
        words.append("%in%" if word == "in" else word)
    source = " ".join(words)
    try:
        if _most_terms(DefaultFormulaParser().get_ast(source)) > _MOST_TERMS:
            raise DesignError(f"The formula {text!r} expands to too many terms. Simplify it.")
        skeleton: Any = Skeleton(source)
    except DesignError:
        raise
    except Exception as error:  # formulaic's parser raises many kinds; it knows only our names
        spelling = {key: name for name, (key, _) in named.items()}
        reason = re.sub(r"\bf\d+\b", lambda key: spelling.get(key[0], key[0]), str(error))
        raise SyntaxError(reason) from None
    used = {factor.expr for term in skeleton for factor in term.factors}
    return skeleton, {key: expression for key, expression in named.values() if key in used}


def _check_number(text: str, word: str, before: list[Token]) -> None:
    if len(before) < 2 or before[1][1] not in ("**", "^"):
        if word not in ("0", "1"):
            raise DesignError(
                f"The formula {text!r} has the constant {word} as a term. Arithmetic goes inside "
                "I(), as in I(age / 10), and a column's name between backticks."
            )
    elif before[0][0] in ("name", "python"):
        raise DesignError(
            f"In {text!r}, a power of one column would be that column itself, because powers in "
            f"a formula expand interactions. Write I({before[0][1]}**{word}) or "
            f"poly({before[0][1]}, {word})."
        )


def _most_terms(node: Any) -> int:
    """An upper bound on the terms that a tree expands to, found without expanding it."""
    if not hasattr(node, "args"):
        return 1
    counts = [min(_most_terms(child), _MOST_TERMS + 1) for child in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        return counts[0] ** int(power) if re.fullmatch(r"[1-9]", power) else _MOST_TERMS + 1
    if symbol in ("*", ":"):
        return counts[0] * counts[1] + (sum(counts) if symbol == "*" else 0)
    return sum(counts)
