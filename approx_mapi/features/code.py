"""Write guessed kinds as the source of an equivalent `things` method, for the user to paste and correct."""

from collections.abc import Collection, Mapping

from approx_mapi.contract.things import Leaf
from approx_mapi.features.terms import ALL, Guess, Index, Term


def as_code(guesses: Mapping[str, Guess], types: Mapping[str, Leaf], library: str, fixed: Collection[str] = ()) -> str:
    """Return the method's source. `fixed` names the kinds of constant size, which a simulator returns as tuples."""
    writer = _OneState(types, fixed) if library == "python" else _Batch(types, library)
    kinds = [kind for name, guess in guesses.items() for kind in writer.kinds(name, guess)]
    lines = [f'        "{name}": {code},' for name, code in dict(kinds).items()]
    imports = {"np.": "import numpy as np", "torch.": "import torch", "Things": "from approx_mapi import Things"}
    used = [f"    {line}" for word, line in imports.items() if any(word in code_line for code_line in lines)]
    return "\n".join(["def things(self, state):", *used, "", "    return {", *lines, "    }"])


def _subscript(index: Index) -> str:
    def text(entry: int | tuple[int | None, ...] | None) -> str:
        return (
            ":".join("" if end is None else str(end) for end in entry[: 2 + bool(entry[2])])
            if isinstance(entry, tuple)
            else str(entry)
        )

    return f"[{', '.join(map(text, index))}]"


def _number(level: float) -> str:
    return repr(int(level) if level == int(level) else level)


def _call(guess: Guess, at: str, masks: str, attributes: Mapping[str, str]) -> str:
    parts = [f"at={at}"] * bool(at) + [f"present={masks}"] * bool(masks) + ["agents=True"] * guess.agents
    return f"Things{'.on_grid' * guess.is_grid}({', '.join([*parts, *(f'{k}={v}' for k, v in attributes.items())])})"


class _Batch:
    """A code writer for problems whose states are batches of arrays."""

    def __init__(self, types: Mapping[str, Leaf], library: str) -> None:
        self.types, self.library = types, library

    def kinds(self, name: str, guess: Guess) -> list[tuple[str, str]]:
        axes = list(map(self._term, guess.at))
        at = f"{self.library}.stack([{', '.join(axes)}], -1)" if len(axes) > 1 or guess.on_line else "".join(axes)
        masks = " & ".join(f"({test})" if len(guess.masks) > 1 else test for test in map(self._term, guess.masks))
        return [(name, _call(guess, at, masks, {key: self._term(term) for key, term in guess.attributes.items()}))]

    def _term(self, term: Term) -> str:
        parts = [
            self.types[part.field].source + (_subscript([ALL, *part.index]) if part.index else "")
            for part in term.parts
        ]
        library, is_torch = self.library, self.library == "torch"
        code = f"{library}.concatenate([{', '.join(parts)}], 1)" if term.more else parts[0]
        forms = {
            "finite": f"{library}.isfinite({{}})",
            "whole": "{}.nan_to_num(-1, -1, -1).long()"
            if is_torch
            else "np.nan_to_num({}, True, -1, -1, -1).astype(int)",
            "numbers": f"{library}.ones_like({{}}, dtype={'torch.long' if is_torch else 'int'}).cumsum(1)"
            + " - 1" * (not term.level),
            "{}.movedim(1, 3)": f"{library}.moveaxis({{}}, 1, 3)",
        }
        return forms.get(term.form, term.form.replace("level", _number(term.level))).format(code)


class _OneState:
    """A code writer for Python simulators, whose `things` method takes a single state."""

    def __init__(self, types: Mapping[str, Leaf], fixed: Collection[str]) -> None:
        self.types, self.fixed = types, fixed

    def kinds(self, name: str, guess: Guess) -> list[tuple[str, str]]:
        """Return (name, code) pairs. A value with no exact expression is passed inside its container."""
        masks = [mask for mask in guess.masks if not self.types[mask.field].role]
        terms = {key: term for key, term in guess.attributes.items() if not self.types[term.field].role}
        if not all(self._is_exact(term) for term in (*guess.at, *masks)):
            terms |= {f"at_{axis}": term for axis, term in enumerate(guess.at)} | {
                f"used_{k}": mask for k, mask in enumerate(masks)
            }
            guess, masks = guess.model_copy(update={"at": []}), []
        attributes, containers = {}, []
        for key, term in terms.items():
            leaf = self.types[term.field]
            if self._is_exact(term):
                attributes[key] = self._term(term, is_fixed=name in self.fixed)
            elif leaf.rows and (code := f"[{leaf.source} for it in {leaf.rows}]") not in attributes.values():
                attributes[key] = code
            elif not leaf.rows:
                containers += [
                    (source, f"Things(value=({source},))")
                    for source in (self.types[part.field].source for part in term.parts)
                ]
        if not (attributes or guess.at or containers) and (leaf := self.types[guess.masks[0].field]).rows:
            attributes["value"] = f"list({leaf.rows})"
        elif not (attributes or guess.at or containers):
            containers = [(leaf.source, f"Things(value=({leaf.source},))")]
        axes = list(map(self._term, guess.at))
        at = f"list(zip({', '.join(axes)}))" if len(axes) > 1 or guess.on_line else "".join(axes)
        tests = list(map(self._term, masks))
        present = f"list(map(all, zip({', '.join(tests)})))" if len(tests) > 1 else "".join(tests)
        own = [(name, _call(guess, at, present, attributes))] if attributes or at else []
        return own + [(source.replace('"', "'").replace("\\", ""), code) for source, code in containers]

    def _is_exact(self, term: Term) -> bool:
        return all(self.types[part.field].is_exact for part in term.parts)

    def _term(self, term: Term, is_fixed: bool = False) -> str:
        parts, leaf = list(map(self._part, term.parts)), self.types[term.field]
        code = f"[{', '.join(f'*{part}' for part in parts)}]" if term.more else parts[0]
        level = repr(leaf.labels[int(term.level)]) if leaf.labels and "level" in term.form else _number(term.level)
        compared = "str(getattr(it, 'name', it))" if leaf.labels else "it"
        tests = {
            "~{}": "not it",
            "finite": "it is not None and it == it",
            "whole": "int(it) if it is not None and it - it == 0 else -1",
        }
        tests |= {form: f"it is not None and {form.format('it')}" for form in ("{} > 0", "{} >= 0")}
        tests |= {form: form.format(compared).replace("level", level) for form in ("{} == level", "{} != level")}
        if term.form in tests:
            return f"[{tests[term.form]} for it in {code}]"
        forms = {
            "numbers": f"range({level}, {level} + len({{}}))",
            "{}.movedim(1, 3)": "np.moveaxis({}, 0, 2)",
            "{}[:, None]": "({},)",
        }
        return forms.get(term.form, "tuple({})" if is_fixed else "{}").format(code)

    def _part(self, term: Term) -> str:
        leaf, index = self.types[term.field], term.index
        if leaf.rows and index and isinstance(index[0], int):
            return f"{self._part(Term(field=term.field, index=[ALL, *index[1:]]))}[{index[0]}]"
        if not leaf.rows:
            return (
                f"[{leaf.source}]"
                if index == [None]
                else f"np.asarray({leaf.source}){_subscript(index)}"
                if index
                else leaf.source
            )
        item = f"np.asarray({leaf.source}){_subscript(index[1:])}" if index[1:] else leaf.source
        item = f"None if {leaf.source} is None else {item}" if index[1:] and leaf.has_gaps else item
        return f"[{item} for it in {leaf.rows}]" + (_subscript(index[:1]) if index[:1] not in ([], [ALL]) else "")
