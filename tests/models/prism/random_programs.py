"""Seeded random PRISM programs without faults, in the part of the language that Storm reads."""

import random

ACTIONS = ("a", "b", "c")
TOP = 2  # every bounded integer has TOP + 1 values


class Writer:
    """Writes random expressions over the names that it has been told."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.integers, self.booleans = ["K", "M"], ["on"]

    def one(self, *forms):
        return self.rng.choice(forms)

    def fill(self, form, depth):
        """Put an integer for each {i}, a condition for each {b} and a real for each {r}."""
        for mark, write in (("{i}", self.integer), ("{b}", self.condition), ("{r}", self.real)):
            while mark in form:
                form = form.replace(mark, write(depth - 1), 1)
        return form

    def integer(self, depth):
        if depth <= 0:
            return self.one(*self.integers, str(self.rng.randrange(4)))
        forms = ("({i} + {i} * {i})", "({i} - {i} - 1)", "(-{i})", "min({i}, {i}, 3)")
        forms += ("max({i}, {i})", "({b} ? {i} : {i})", "mod(max({i}, 0), 3)", "floor({i} / 2)")
        # Storm takes pow(-x, 2) for -pow(x, 2), so the base is a sum.
        forms += ("ceil({i} / 4)", "round(max({i}, 0) / 4)", "pow(1 + {i}, 2)")
        return self.fill(self.one(*forms, "{i}", "{i}"), depth)

    def condition(self, depth):
        if depth <= 0:
            return self.one(*self.booleans, "true", f"({self.integer(0)} < {self.integer(0)})")
        forms = [f"({{i}} {op} {{i}})" for op in ("<", "<=", ">", ">=", "=", "!=")]
        forms += ["({b} | {b} & {b})", "({b} | {b})", "(!{b})", "({b} => {b})", "({b} = {b})"]
        return self.fill(self.one(*forms, "({i} / 2 < 0.75)", "({b} ? {b} : {b})"), depth)

    def real(self, depth):
        """A positive number."""
        if depth <= 0:
            return self.one("0.5", "3", "1e-1", "speed", f"(1 + max({self.integer(0)}, 0))")
        forms = ("({r} * {r} / {r})", "({r} + {r})", "pow({r} * 1.0, 0.5)", "log(1.5 + {r}, 2)")
        return self.fill(self.one(*forms, "({b} ? {r} : 0.25)", "({r} ^ 2)", "{r}"), depth)

    def update(self, own):
        parts = []
        for name, low in self.rng.sample(own, self.rng.randint(0, len(own))):
            if low is None:
                value = self.condition(1)
            else:
                value = self.one(
                    f"min(max({self.integer(2)}, {low}), {low + TOP})",
                    f"{low} + mod({name} - ({low}) + 1, {TOP + 1})",
                    str(low + self.rng.randint(0, TOP)),
                )
            parts.append(f"({name}' = {value})")
        return " & ".join(parts) or "true"

    def command(self, kind, action, own):
        guard, (name, low) = self.condition(self.rng.randrange(3)), own[0]
        if self.rng.random() < 0.3:
            return f"  [{action}] {guard} & {name} < {low + TOP} -> ({name}' = {name} + 1);"
        rates = [self.real(self.rng.randrange(2)) for _ in range(self.rng.randint(1, 3))]
        if kind == "dtmc":
            if len(rates) > 1 and self.rng.random() < 0.3:
                rates[0] = f"({self.condition(0)} ? 0 : {rates[0]})"
            rates = [f"{rate} / ({' + '.join(rates)})" for rate in rates]
        updates = " + ".join(f"{rate} : {self.update(own)}" for rate in rates)
        return f"  [{action}] {guard} -> {updates};"

    def system(self, alphabets):
        """Compose modules, given each one's actions. Returns the text and the visible actions."""
        if len(alphabets) == 1:
            ((text, visible),) = alphabets
        else:
            cut = self.rng.randrange(1, len(alphabets))
            (left, one), (right, other) = map(self.system, (alphabets[:cut], alphabets[cut:]))
            some = [f"|[{action}]|" for action in sorted(one & other)]
            text, visible = f"({left} {self.one('||', '|||', *some)} {right})", one | other
        if visible and self.rng.random() < 0.3:
            old = self.one(*sorted(visible))
            if (free := sorted(set(ACTIONS) - visible)) and self.rng.random() < 0.5:
                return f"({text} {{{old} <- {free[0]}}})", visible - {old} | {free[0]}
            return f"({text} / {{{old}}})", visible - {old}
        return text, visible


def random_program(seed, systems=False):
    """Return a program's text, and values for its open constants. Storm builds no `systems`."""
    write = Writer(seed)
    rng = write.rng
    kind, count = rng.choice(["dtmc", "ctmc"]), rng.randint(1, 3)
    free_start, copied, composed = (rng.random() < chance for chance in (0.2, 0.4, 0.5 * systems))
    lines = [kind, "const int K;", "const M = K + 1;", "const bool on;"]
    lines.append("const double speed = M / 4;")
    owned = [[(f"x{i}", rng.choice([0, 0, -1, 2])), (f"b{i}", None)] for i in range(count)]
    shared = [("g", 0)] * (rng.random() < 0.4)

    def declared(name, low):
        if low is None:
            return f"{name} : bool{'' if free_start else write.one('', ' init on')};"
        # Storm crashes when it renames a variable without bounds.
        if free_start or (copied and name == "x0") or rng.random() < 0.8:
            first = "" if free_start else write.one("", f" init {low + 1}")
            return f"{name} : [{low}..{low + TOP}]{first};"
        return f"{name} : int init {low};"

    lines += [f"global {declared(*each)}" for each in shared]
    write.integers += 2 * [own[0][0] for own in owned] + [name for name, _ in shared]
    write.booleans += [own[1][0] for own in owned]
    lines += [f"formula f = {write.integer(1)};", f"formula h = f > 0 | {write.condition(1)};"]
    write.integers.append("f")
    write.booleans.append("h")
    alphabets = []
    for i, own in enumerate(owned):
        actions = ["", *(write.one("", *ACTIONS) for _ in range(rng.randint(1, 4)))]
        lines += [f"module m{i}", *(f"  {declared(*each)}" for each in own)]
        lines += [write.command(kind, a, own if a else own + shared) for a in actions]
        lines.append("endmodule")
        alphabets.append((f"m{i}", set(actions) - {""}))
    if copied:
        also = write.one("", ", x1 = x0" * (count > 1), ", K = M")
        lines.append(f"module copy = m0 [x0 = y, b0 = d, a = b, b = a{also}] endmodule")
        swapped = {{"a": "b", "b": "a"}.get(action, action) for action in alphabets[0][1]}
        alphabets.append(("copy", swapped))
    visible = set().union(*(actions for _, actions in alphabets))
    if free_start:
        lines.append(f"init x0 = {owned[0][0][1]} & (b0 | x{count - 1} > 0) endinit")
    lines.append(f'label "goal" = {write.condition(2)};')
    for name in ("first", "second"):
        marks = ["", "[] ", *(f"[{a}] " for a in sorted(visible))]
        items = [f"  {write.one(*marks)}{write.condition(1)} : {write.real(1)};" for _ in range(3)]
        lines += [f'rewards "{name}"', *items, "endrewards"]
    if composed:
        lines.append(f"system {write.system(alphabets)[0]} endsystem")
    return "\n".join(lines) + "\n", {"K": rng.randint(0, 2), "on": rng.random() < 0.5}
