"""Reading SBML, levels 2 and 3, through libsbml. A kinetic law is a propensity, in amounts."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from xml.parsers import expat

from kryduce.errors import InputError
from kryduce.expressions import Node, Source, literal
from kryduce.markov.exploration.definition import UNBOUNDED
from kryduce.models.networks.mathml import MathReader
from kryduce.models.networks.network import Network, Reaction

# libsbml recurses on the nesting, and would overflow its stack.
_DEEPEST, _MOST_OPERANDS = 200, 2000
_DECLARATION = re.compile(r"\s*<\?xml[^>]*\?>")


def parse_sbml(source: Source) -> Network:
    """Return the network in an SBML document, or refuse by name what it cannot express."""
    with _blamed(source.name):
        document = _document(source.text)
        _refuse_unsupported(document)
        return _Reader(document.getModel(), source.name).network()


@contextmanager
def _blamed(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None
    except RecursionError:
        raise InputError(f"{place}: the functions call each other too deeply") from None


def _document(text: str) -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError(
            "reading SBML needs python-libsbml; install kryduce with the 'sbml' extra"
        ) from None
    # The text is decoded already, whatever its declaration says. Lines keep their numbers.
    if declared := _DECLARATION.match(text):
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _screen(text)
    document = libsbml.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise InputError("SBML level 1 is not supported; convert the file to level 2 or 3")
    _refuse_packages(document)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            lines = [line.strip() for line in error.getMessage().splitlines() if line.strip()]
            detail = lines[-1] if lines and not lines[-1].startswith("Reference") else ""
            raise InputError(
                f"line {error.getLine()}: invalid SBML: {error.getShortMessage()}. {detail}".strip()
            )
    if document.getModel() is None:
        raise InputError("the SBML document has no model")
    return document


def _screen(text: str) -> None:
    """Refuse XML that is malformed, too deep, or has a DTD, before libsbml sees any of it."""
    parser, children = expat.ParserCreate(), [0]

    def refuse_dtd(*_: Any) -> None:
        raise InputError(
            "the file has a DOCTYPE declaration. SBML needs none, and its entities are never "
            "resolved; remove it"
        )

    def enter(name: str, _: Any) -> None:
        if len(children) == 1 and name.rpartition(":")[2] != "sbml":
            raise InputError(f"this XML is not SBML: its root element is <{name[:40]}>")
        children[-1] += 1
        children.append(0)
        if len(children) > _DEEPEST:
            raise InputError(f"line {parser.CurrentLineNumber}: nested over {_DEEPEST} deep")

    def leave(name: str) -> None:
        if children.pop() > _MOST_OPERANDS and name.rpartition(":")[2] == "apply":
            raise InputError(f"line {parser.CurrentLineNumber}: over {_MOST_OPERANDS} operands")

    parser.StartDoctypeDeclHandler = refuse_dtd
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise InputError(f"line {error.lineno}: the XML is malformed ({reason})") from None


def _refuse_packages(document: Any) -> None:
    """Refuse the packages that change a model's meaning, which SBML makes a file declare."""
    namespaces = document.getNamespaces()
    for i in range(namespaces.getNumNamespaces() if namespaces and document.getLevel() > 2 else 0):
        prefix, uri = namespaces.getPrefix(i), namespaces.getURI(i)
        if prefix and not uri.endswith("/core") and document.getPackageRequired(uri):
            raise InputError(f"the SBML package {prefix!r} is not supported")


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    rules, reactions = list(model.getListOfRules()), list(model.getListOfReactions())
    features = {
        "events": list(model.getListOfEvents()),
        "rate rules": [rule for rule in rules if rule.isRate()],
        "algebraic rules": [rule for rule in rules if rule.isAlgebraic()],
        "constraints": list(model.getListOfConstraints()),
        "fast reactions": [each for each in reactions if each.isSetFast() and each.getFast()],
        "conversion factors": [
            each for each in (model, *model.getListOfSpecies()) if each.isSetConversionFactor()
        ],
    }
    found = [
        f"{feature} ({f'{uses[0].getId()!r}, ' if uses[0].getId() else ''}line {uses[0].getLine()})"
        for feature, uses in features.items()
        if uses
    ]
    if found:
        raise InputError(f"the model has {' and '.join(found)}, which are not supported")


class _Reader:
    """Collects a model's species, parameters and assignment rules, and then its reactions."""

    def __init__(self, model: Any, name: str) -> None:
        self._model, self._name, self._math = model, name, MathReader(model)
        self._species: dict[str, Node] = {}
        self._parameters: dict[str, Node | None] = {}
        self._formulas: dict[str, Node] = {}
        # In a formula, such a species stands for its amount over its compartment's size.
        self._sizes = {
            each.getId(): Node("name", (), each.getCompartment())
            for each in model.getListOfSpecies()
            if not each.getHasOnlySubstanceUnits() and _has_size(model, each)
        }
        self._meanings = {k: Node("/", [Node("name", (), k), v]) for k, v in self._sizes.items()}

    def network(self) -> Network:
        """Return the whole network."""
        model = self._model
        self._check_identifiers()
        rules = self._assignments("assignment rule", model.getListOfRules())
        initial = self._assignments("initial assignment", model.getListOfInitialAssignments())
        for each in model.getListOfCompartments():
            self._parameters[each.getId()] = literal(each.getSize()) if each.isSetSize() else None
        for each in model.getListOfParameters():
            self._parameters[each.getId()] = literal(each.getValue()) if each.isSetValue() else None
        for each in model.getListOfSpecies():
            if (name := each.getId()) not in rules:
                self._species[name] = (
                    initial.pop(name) if name in initial else _initial_amount(each)
                )
                self._refuse_changing_volume(each, rules)
        self._parameters = {k: v for k, v in (self._parameters | initial).items() if k not in rules}
        self._formulas |= rules
        reactions = [self._reaction(each, rules) for each in model.getListOfReactions()]
        return Network(self._species, self._parameters, reactions, self._formulas, name=self._name)

    def _check_identifiers(self) -> None:
        model = self._model
        kinds = ("Compartments", "Species", "Parameters", "Reactions", "FunctionDefinitions")
        names = [each.getId() for kind in kinds for each in getattr(model, f"getListOf{kind}")()]
        _refuse_repeats(names, "the identifier")
        assigned = [*model.getListOfRules(), *model.getListOfInitialAssignments()]
        _refuse_repeats(list(map(_assigned, assigned)), "an assignment to")

    def _assignments(self, noun: str, elements: Any) -> dict[str, Node]:
        """Return the trees that are assigned to names. A species gets its amount."""
        model, trees = self._model, {}
        for each in elements:
            name = _assigned(each)
            with _blamed(f"the {noun} for {name!r}"):
                if not (
                    model.getSpecies(name) or model.getParameter(name) or model.getCompartment(name)
                ):
                    raise InputError(
                        "that is no species, parameter or compartment, and variable stoichiometry "
                        "is not supported"
                    )
                tree = self._math.tree(each.getMath(), self._meanings)
            trees[name] = Node("*", [tree, self._sizes[name]]) if name in self._sizes else tree
        return trees

    def _refuse_changing_volume(self, species: Any, rules: Mapping[str, Node]) -> None:
        name = species.getId()
        if species.getConstant() and name in self._sizes and species.getCompartment() in rules:
            raise InputError(
                f"species {name!r}: a constant concentration in a compartment whose size has an "
                "assignment rule is not supported"
            )

    def _reaction(self, reaction: Any, rules: Mapping[str, Node]) -> Reaction:
        name, law = reaction.getId(), reaction.getKineticLaw()
        with _blamed(f"reaction {name!r}"):
            if law is None or not law.isSetMath():
                raise InputError("it has no kinetic law")
            meanings = dict(self._meanings)
            local = [law.getParameter(i) for i in range(law.getNumParameters())]
            _refuse_repeats([each.getId() for each in local], "the local parameter")
            for each in local:
                key = f"{name}.{each.getId()}"
                self._parameters[key] = literal(each.getValue()) if each.isSetValue() else None
                meanings[each.getId()] = Node("name", (), key)
            tree = self._formulas[name] = self._math.tree(law.getMath(), meanings)
            if reaction.getReversible() and _is_difference(tree, rules):
                raise InputError(
                    "it is reversible and its law is a difference, which is a net rate and no "
                    "propensity; split it into a forward and a backward reaction"
                )
            used = self._side(reaction.getListOfReactants())
            made = self._side(reaction.getListOfProducts())
        return Reaction(f"{self._name}: reaction {name!r}".removeprefix(": "), used, made, tree)

    def _side(self, references: Any) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for each in references:
            name, count = each.getSpecies(), each.getStoichiometry()
            if each.isSetStoichiometryMath():
                raise InputError(f"stoichiometryMath, as for {name}, is not supported")
            if not (count.is_integer() and 0 <= count <= UNBOUNDED):
                stated = "not set" if count != count else f"{count:.15g}"
                raise InputError(
                    f"the stoichiometry of {name} is {stated}, but it must be a whole number"
                )
            if each.isSetId():
                self._formulas[each.getId()] = literal(count)
            species = self._model.getSpecies(name)
            if species is None or not (species.getBoundaryCondition() or species.getConstant()):
                if species is not None and name not in self._species:
                    raise InputError(f"it changes {name}, which an assignment rule sets")
                counts[name] += int(count)
        return dict(counts)


def _assigned(element: Any) -> str:
    return element.getSymbol() if hasattr(element, "getSymbol") else element.getVariable()


def _refuse_repeats(names: list[str], noun: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{noun} {name!r} appears {count} times")


def _has_size(model: Any, species: Any) -> bool:
    compartment = model.getCompartment(species.getCompartment())
    return compartment is None or compartment.getSpatialDimensionsAsDouble() != 0


def _initial_amount(species: Any) -> Node:
    if species.isSetInitialAmount():
        return literal(species.getInitialAmount())
    if not species.isSetInitialConcentration():
        raise InputError(f"species {species.getId()!r} has no initial amount or concentration")
    size = Node("name", (), species.getCompartment())
    return Node("*", [literal(species.getInitialConcentration()), size])


def _is_difference(law: Node, rules: Mapping[str, Node]) -> bool:
    """Whether a law, or a factor of it, has a term that is subtracted."""
    waiting, seen = [law], set()
    while waiting:
        node = waiting.pop()
        if node.op == "neg" or (node.op == "literal" and node.value < 0):
            return True
        if node.op == "name" and node.value in rules and node.value not in seen:
            seen.add(node.value)
            waiting.append(rules[node.value])
        elif node.op in ("+", "*", "/"):
            waiting += node.args[:1] if node.op == "/" else node.args
    return False
