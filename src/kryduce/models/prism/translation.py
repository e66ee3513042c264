"""From a program's declarations to the variables and guarded commands that are explored."""

from collections.abc import Collection

from kryduce.errors import InputError
from kryduce.expressions import Names, Node, check, constant_value, unknown_name
from kryduce.markov.exploration import (
    Branch,
    Command,
    Definition,
    RewardItem,
    RewardStructure,
    Variable,
)
from kryduce.models.prism.composition import Process, compose
from kryduce.models.prism.parsing import require_distinct
from kryduce.models.prism.scope import Scope, is_label, renamed
from kryduce.models.prism.syntax import Declaration, Module, Program, Rewards, Update

_LARGEST_LIMIT = 2**61


def translate(program: Program, scope: Scope) -> Definition:
    """Check a program whose constants are known, and return its definition."""
    names = scope.names
    declared = [_variable(each, each.name, names, program) for each in program.globals]
    shared = {each.name: each.type for each, _ in declared}
    processes = {}
    for module in scope.modules:
        try:
            within = scope.within(module)
            own = [_variable(v, renamed(v.name, module), within, program) for v in module.variables]
            writable = shared | {each.name: each.type for each, _ in own}
            processes[module.name.value] = _process(module, within, writable)
        except InputError as error:
            if not module.renaming:
                raise
            raise InputError(f"{error}\n(in the renamed module {module.name.value})") from None
        declared += own
    actions, alphabet = compose(processes, program.systems)
    require_distinct(each.name for each in program.rewards if each.name is not None)
    labels = [each.name for each in program.formulas if is_label(each.name.value)]
    return Definition(
        program.kind,
        [each for each, _ in declared],
        check(program.start, names, "bool") if program.start else [first for _, first in declared],
        actions,
        {label.value[1:-1]: check(label, names) for label in labels},
        [_rewards(each, names, alphabet) for each in program.rewards],
        names,
    )


def _variable(
    declaration: Declaration, name: Node, names: Names, program: Program
) -> tuple[Variable, int]:
    """Return a variable and its first value."""
    low, high = (0, 1) if declaration.type == "bool" else (None, None)
    if declaration.limits:
        low, high = (constant_value(limit, names, "int") for limit in declaration.limits)
        if low > high or max(-low, high) > _LARGEST_LIMIT:
            flaw = "empty" if low > high else "too wide"
            raise name.fault(f"the range [{low}..{high}] of {name.value} is {flaw}")
    made = Variable(name.value, low, high, declaration.type)
    if declaration.start is None:
        return made, low or 0
    if program.start is not None:
        raise declaration.start.fault(
            f"{name.value} cannot have a first value of its own beside init ... endinit"
        )
    first = int(constant_value(declaration.start, names, declaration.type))
    least, most = made.limits
    if not least <= first <= most:
        raise declaration.start.fault(
            f"{name.value} starts at {first}, outside its range [{least}..{most}]"
        )
    return made, first


def _process(module: Module, names: Names, writable: dict[str, str]) -> Process:
    title = f"in the renamed module {module.name.value}" if module.renaming else ""
    commands: dict[str, list[Command]] = {}
    for written, guard, updates, at in module.commands:
        action = module.renaming[written].value if written in module.renaming else written
        branches = [_branch(update, module, names, writable) for update in updates]
        command = Command(check(guard, names, "bool"), branches, at, title)
        commands.setdefault(action, []).append(command)
    return Process([module.name], {action: [(part,)] for action, part in commands.items()})


def _branch(update: Update, module: Module, names: Names, writable: dict[str, str]) -> Branch:
    require_distinct((renamed(name, module) for name, _ in update.assignments), "updated")
    updates = {}
    for written, value in update.assignments:
        name = renamed(written, module).value
        if name not in writable:
            if name not in names:
                raise written.fault(unknown_name(name, writable, "variable"))
            raise written.fault(
                f"module {module.name.value} cannot update {name}, which is neither one of its "
                "variables nor a global one"
            )
        updates[name] = check(value, names, writable[name])
    return Branch(check(update.rate, names, "double"), updates)


def _rewards(rewards: Rewards, names: Names, alphabet: Collection[str]) -> RewardStructure:
    items = []
    for action, guard, value in rewards.items:
        if action is not None and action.value not in alphabet:
            raise action.fault(unknown_name(action.value, set(alphabet) - {""}, "action"))
        checked = check(guard, names, "bool"), check(value, names, "double")
        items.append(RewardItem(*checked, None if action is None else action.value))
    return RewardStructure(rewards.name.value[1:-1] if rewards.name else "", items)
