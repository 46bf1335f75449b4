"""Walks a campaign's steps into a flat list of instructions, noting every mistake on the way."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from pydantic import ValidationError

from orchestrator.campaign.building import build_step
from orchestrator.campaign.compile_context import CompileContext, Mistake
from orchestrator.campaign.endings import StepWord, Word
from orchestrator.campaign.flow_words import Do, ForEach, If, Repeat
from orchestrator.campaign.measured import Basis, Measurements
from orchestrator.campaign.parameters import Remark, Values, as_node, filled, parent_node
from orchestrator.campaign.sentences import is_sentence, translate
from orchestrator.campaign.step_registry import WORDS
from orchestrator.model.program import Branch, EndLoop, Instruction, Loop, Step
from orchestrator.parsing.document import Document, M, fold, suggestion
from orchestrator.parsing.tree import Node
from orchestrator.parsing.units import shown

MAX_STEPS = 5_000  # with every `do` and `for_each` written out
MAX_VALUES = 200_000  # in those steps
MAX_NESTING = 20
MAX_MISTAKES = 200


class StopCompiling(Exception):
    """A limit was passed, and the walk stops."""


@dataclass(frozen=True)
class Scope:
    """What the words around a step pass down to it."""

    values: Values
    sample_every_s: float
    label: str = ""
    suffix: str = ""  # the values of the `for_each` loops
    counters: tuple[tuple[str, int], ...] = ()
    names: tuple[str, ...] = ()  # of every counter
    calls: tuple[str, ...] = ()
    depth: int = 0


def part(node: Node, key: str) -> Node:
    """The value under a key in any letter case, or an empty one."""
    return next((each for name, each in node.parts.items() if fold(name) == key), Node(None, node.line, {}))


def entries(node: Node) -> Mapping[object, Node]:
    return node.parts if isinstance(node.value, dict) else {}


@dataclass
class Compiler:
    capacity_ah: float
    remarks: list[Remark]
    context: CompileContext | None = None  # while `battery` has a mistake, steps are only read
    instructions: list[Instruction] = field(default_factory=list)
    defaults: dict[str, Node] = field(default_factory=dict)
    procedures: dict[str, Node] = field(default_factory=dict)
    called: set[str] = field(default_factory=set)
    measurements: Measurements = field(default_factory=Measurements)
    first_copies: dict[int, int] = field(default_factory=dict)  # of each `if`, by the identity of its node
    steps_seen: int = 0
    values_seen: int = 0
    faulty_steps: int = 0

    def read(
        self, model: type[M], node: Node, key: str = "", basis: Basis | None = None, in_part: bool = False
    ) -> M | None:
        """The node under `key` as a model, or None with its mistakes noted."""
        try:
            return model.model_validate(node.value, context=basis or Basis(self.capacity_ah))
        except ValidationError as error:
            document = Document(None, "", parent_node({key: node}, node.line) if key else node)
            for each in document.explain(error, (key,) if key else ()):
                # A `$name` left in a value is noted already, or belongs to a loop that is not here yet.
                unfilled = "`$" in each.message and (in_part or self.remarks)
                if not unfilled and not (in_part and each.message.startswith(f"`{key}` needs")):
                    self.remarks.append((each.line, each.message))
            return None

    def compile(self, root: Node, scope: Scope) -> None:
        with suppress(StopCompiling):
            self._declare(root, scope)
            if "steps" in map(fold, root.parts):
                self._walk(part(root, "steps"), scope)
            if self.context and not self.faulty_steps:
                self.remarks += self.measurements.mistakes(self.instructions)
            self._check_unused(scope)

    def _declare(self, root: Node, scope: Scope) -> None:
        for word, node in entries(part(root, "defaults")).items():
            if fold(word) not in WORDS:
                self._note(node.line, f"unknown step {shown(word)}; {suggestion(word, WORDS)}")
            elif fold(word) in self.defaults:
                self._note(node.line, f"{shown(word)} is repeated; keep one")
            elif keys := self._keys(fold(word), node):
                self.defaults[fold(word)] = keys
                given, basis = filled(keys, scope.values, []), Basis(self.capacity_ah, {})
                self.read(WORDS[fold(word)], given, fold(word), basis, in_part=True)
        for name, node in entries(part(root, "procedures")).items():
            if self.procedures.setdefault(fold(name), node) is not node:
                self._note(node.line, f"{shown(name)} is repeated; keep one")

    def _check_unused(self, scope: Scope) -> None:
        """A procedure that nothing calls is checked for its shape, as its context is unknown."""
        used, noted, self.context = len(self.instructions), len(self.remarks), None
        try:
            for name, node in self.procedures.items():
                if name not in self.called:
                    self._walk(node, replace(scope, calls=(name,)))
        finally:
            del self.instructions[used:]
            self.remarks[noted:] = [each for each in self.remarks[noted:] if not each[1].startswith("`$")]

    def _note(self, line: int, message: str) -> None:
        self.remarks.append((line, message))

    def _stop(self, line: int, message: str) -> StopCompiling:
        self._note(line, message)
        return StopCompiling()

    def _walk(self, steps: Node, scope: Scope) -> None:
        self._count_size(steps.line, 0, 10)
        if not isinstance(steps.value, list) or not steps.value:
            return self._note(steps.line, "expected a list of steps, each on a line that starts with `- `")
        if scope.depth > MAX_NESTING:
            raise self._stop(steps.line, f"loops and procedures are nested more than {MAX_NESTING} deep")
        for item in steps.parts.values():
            self._count_size(item.line, 1, 0)
            compiled = len(self.instructions)
            try:
                self._item(item, scope)
            except Mistake as mistake:
                self._note(item.line, str(mistake))
            if len(self.instructions) == compiled:
                self.faulty_steps += 1
                self._allow_for_faulty(fold(next(iter(item.parts), item.value)))
        return None

    def _allow_for_faulty(self, word: str) -> None:
        """A broken charge or chamber step should not make the steps after it look wrong as well."""
        if self.context and word.startswith(("charg", "bulk", "float", "do")):
            self.context = replace(self.context, has_charged=True)
        if self.context and word.startswith(("cham", "soak", "do")):
            self.context = replace(self.context, chamber_degc=math.nan)  # on, at no known temperature

    def _count_size(self, line: int, steps: int, values: int) -> None:
        """Count the work done, and stop when the campaign is too large."""
        self.steps_seen += steps
        self.values_seen += values
        if self.steps_seen > MAX_STEPS or self.values_seen > MAX_VALUES:
            size = f"{MAX_STEPS:,} steps or {MAX_VALUES:,} values"
            raise self._stop(line, f"with `do` and `for_each` written out this is over {size}; use `repeat`")
        if len(self.remarks) > MAX_MISTAKES:
            self.remarks[:] = dict.fromkeys(self.remarks)
            self.values_seen += 500  # each message takes time to make, even if it is a repeat
        if len(self.remarks) > MAX_MISTAKES:
            raise self._stop(line, "there are too many mistakes; the rest of the file was not read")

    def _item(self, item: Node, scope: Scope) -> None:
        if isinstance(item.value, str):
            text = str(filled(item, scope.values, self.remarks).value)
            if is_sentence(text):
                if self.context:
                    word, sentence = translate(text, self.context)
                    self._word(word, as_node(sentence, item.line), item, scope)
                return
            item = parent_node({text: Node(None, item.line, {})}, item.line)
        if not entries(item):
            raise Mistake(f"expected a step, such as `rest: {{for: 1 h}}`, not {shown(item.value)}")
        (written, node), *others = item.parts.items()
        if (word := fold(written)) not in WORDS:
            advice = "put a space after the colon" if ":" in word else suggestion(word, WORDS)
            raise Mistake(f"unknown step {shown(written)}; {advice}")
        if others:
            key, other = others[0]
            advice = "start it with `- `" if fold(key) in WORDS else f"indent it further, under `{word}`"
            self._note(other.line, f"{shown(key)} stands beside `{word}`; {advice}")
        elif keys := self._keys(word, node):
            given = {fold(key) for key in keys.parts}
            defaults = self.defaults.get(word, keys).parts
            keys = parent_node(
                {k: v for k, v in defaults.items() if fold(k) not in given} | keys.parts, item.line
            )
            self._word(word, filled(keys, scope.values, self.remarks), item, scope)

    def _keys(self, word: str, node: Node) -> Node | None:
        """A word's keys, with `rest: 4 h` spelt out as `rest: {for: 4 h}`."""
        if node.value is None or isinstance(node.value, dict):
            return node
        if WORDS[word].shorthand and not node.parts:
            return parent_node({WORDS[word].shorthand: node}, node.line)
        self._note(node.line, f"{word}: expected keys and values (`key: value`), not {shown(node.value)}")
        return None

    def _word(self, word: str, keys: Node, item: Node, scope: Scope) -> None:
        line, body, other = item.line, part(keys, "steps"), part(keys, "else")
        self._count_size(line, 0, keys.size - body.size - other.size + 2)
        basis = Basis(self.capacity_ah, self.measurements.estimates)
        model = self.read(WORDS[word], keys, word, basis)
        scope = _inherited(scope, model)
        if isinstance(model, Repeat):
            self._repeat(model, body, line, scope)
        elif isinstance(model, If):
            self._if(model, keys, item, scope)
        elif isinstance(model, ForEach):
            self._for_each(model, part(keys, "in"), body, line, scope)
        elif isinstance(model, Do):
            self._do(model, scope)
        elif isinstance(model, StepWord) and self.context:
            step = replace(
                build_step(model, keys, basis.used, self.context),
                kind=word,
                line=line,
                sample_every_s=scope.sample_every_s,
                label=(scope.label + scope.suffix).strip(),
                counters=scope.counters,
            )
            self.measurements.use(basis.used, line, len(self.instructions))
            self.measurements.expect(step, self.capacity_ah)
            self.instructions.append(step)
            self.context = self.context.after(step)
        elif body.parts:  # the loop or branch itself is wrong, but its steps can still be checked
            name = fold(part(keys, "as").value)
            self.faulty_steps += 1
            self._walk(body, replace(scope, values={name: Node(f"${name}", line, {}), **scope.values}))

    def _counting(self, name: str, line: int, scope: Scope) -> Scope:
        if name and name.lower() in scope.names:
            self._note(line, f"a loop around this one already counts `{name}`; choose another name")
        return replace(scope, names=(*scope.names, name.lower()))

    def _repeat(self, loop: Repeat, body: Node, line: int, scope: Scope) -> None:
        start, faulty = len(self.instructions), self.faulty_steps
        self.instructions.append(Loop(loop.as_, line, loop.times, loop.ends))
        self.context = self.context and self.context.in_loop()
        self._walk(body, self._counting(loop.as_, line, scope))
        steps = [each for each in self.instructions[start:] if isinstance(each, Step)]
        self.measurements.use(loop.until.measured(), line, len(self.instructions), waits=True)
        self.instructions.append(EndLoop(start))
        body_is_known = self.context and self.faulty_steps == faulty
        if (body_is_known or not loop.ends) and (obstacle := loop.obstacle(steps)):
            raise Mistake(obstacle)

    def _if(self, choice: If, keys: Node, item: Node, scope: Scope) -> None:
        """A Branch that skips the steps. With `else`, a second one at their end skips the other steps."""
        when, start, before = choice.when.conditions(), len(self.instructions), self.context
        if not when:
            self._note(item.line, "`when` needs a condition, such as `every: 7 d`")
        self.measurements.use(choice.when.measured(), item.line, start, waits=True)
        self.instructions.append(Branch(item.line, when, start))
        self._walk(part(keys, "steps"), scope)
        taken, self.context, skip_to = self.context, before, len(self.instructions) - 1
        if "else_" in choice.model_fields_set:
            skip_to += 1
            self.instructions.append(Branch(item.line, (), skip_to))
            self._walk(part(keys, "else"), scope)
            self.instructions[skip_to] = Branch(item.line, (), len(self.instructions) - 1)
        first_copy = self.first_copies.setdefault(id(item), start)
        self.instructions[start] = Branch(item.line, when, skip_to, first_copy)
        self.context = taken and self.context and taken.either(self.context)

    def _for_each(self, loop: ForEach, values: Node, body: Node, line: int, scope: Scope) -> None:
        scope = self._counting(loop.as_, line, scope)
        for index, value in enumerate(values.parts.values() or [values], 1):
            inner = replace(
                scope,
                values={**scope.values, fold(loop.as_): value},
                suffix=f"{scope.suffix} {value.value}",
                counters=(*scope.counters, (loop.as_, index)),
            )
            self._walk(body, inner)

    def _do(self, call: Do, scope: Scope) -> None:
        name = fold(call.procedure)
        if name not in self.procedures:
            raise Mistake(f"unknown procedure {shown(call.procedure)}; {suggestion(name, self.procedures)}")
        if name in scope.calls:
            chain = " -> ".join((*scope.calls[scope.calls.index(name) :], name))
            raise Mistake(f"the procedure `{name}` calls itself ({chain}); use `repeat` for a loop")
        self.called.add(name)
        self._walk(self.procedures[name], replace(scope, calls=(*scope.calls, name)))


def _inherited(scope: Scope, word: Word | None) -> Scope:
    label, every_s = (word.label, word.sample_every) if word else ("", None)
    return replace(
        scope,
        label=label or scope.label,
        sample_every_s=every_s or scope.sample_every_s,
        depth=scope.depth + 1,
    )
