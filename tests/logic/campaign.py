"""Random properties on random chains, against their definitions in 60-digit arithmetic.

Usage: python -m tests.logic.campaign [CHAINS [FIRST_SEED]]

The reference follows the semantics directly: a path formula runs on the product of the chain with
the three verdicts "open", "holds" and "fails". It shares no code with the checker.
"""

import random
import sys
import warnings

import mpmath as mp
import numpy as np

import kryduce as kd
from kryduce.logic import check_all

DIGITS = 60
NOISE = 1e-50
TOGETHER = 3
OPEN, HOLDS, FAILS = range(3)


class Case:
    """A small chain with labels, a variable and a reward, and a maker of properties on it."""

    def __init__(self, seed):
        self.random = rng = random.Random(seed)
        self.size = size = rng.randint(2, 5)
        self.discrete = rng.random() < 0.5
        spread = rng.choice([0, 1, 3])
        weights = np.zeros((size, size))
        for i in range(size):
            for j in rng.sample(range(size), rng.randint(1, min(3, size))):
                weights[i, j] = rng.uniform(0.5, 2) * 10 ** -rng.uniform(0, spread)
        if self.discrete:
            weights /= weights.sum(axis=1, keepdims=True)
        self.sets = {k: [rng.random() < p for _ in range(size)] for k, p in zip("ab", (0.7, 0.3))}  # noqa: B905
        self.reward = [rng.choice([0, 0, 1, 2.5, 40]) for _ in range(size)]
        self.latest = None
        self.start = rng.randrange(size)
        self.chain = kd.Chain(
            weights,
            kind="dtmc" if self.discrete else "ctmc",
            initial=self.start,
            labels={name: np.array(mask) for name, mask in self.sets.items()},
            rewards={"r": self.reward},
            variables={"x": np.arange(size)},
        )
        self.weights = [[mp.mpf(w) for w in row] for row in weights.tolist()]
        self.jumps = [[w / sum(row) for w in row] for row in self.weights]

    def condition(self, depth):
        rng, states = self.random, range(self.size)
        kind = rng.choice(["label", "label", "x", "not"] + ["compare", "join"] * (depth > 0))
        if kind == "label":
            name = rng.choice("ab")
            return f'"{name}"', self.sets[name]
        if kind == "x":
            least = rng.randrange(self.size)
            return f"x>={least}", [x >= least for x in states]
        if kind == "not":
            text, values = self.condition(depth)
            return f"!({text})", [not each for each in values]
        if kind == "join":
            (one, first), (other, second) = self.condition(depth - 1), self.condition(depth)
            sign, join = rng.choice([("&", min), ("|", max), ("=>", lambda a, b: b or not a)])
            return f"({one}) {sign} ({other})", list(map(join, first, second))
        text, values = self.probability(depth - 1)
        bound, relation = rng.choice([0, 1, rng.random(), rng.random()]), rng.choice("<>")
        gaps = [0 if abs(each - bound) < NOISE else each - bound for each in values]
        if rng.random() < 0.5:
            holds = [gap < 0 if relation == "<" else gap > 0 for gap in gaps]
            return text.replace("=?", f"{relation}{bound}", 1), holds
        holds = [gap <= 0 if relation == "<" else gap >= 0 for gap in gaps]
        return text.replace("=?", f"{relation}={bound}", 1), holds

    def number(self, depth):
        rng = self.random
        kind = rng.choice(["P", "P", "P", "R"] + ["arithmetic", "filter"] * (depth > 0))
        if kind == "P":
            return self.probability(depth)
        if kind == "R":
            return self.expectation(depth)
        text, values = self.probability(depth - 1)
        if kind == "arithmetic":
            other, second = self.probability(depth - 1)
            sign, join = rng.choice([("+", mp.fadd), ("*", mp.fmul)])
            joined = [join(a, b) / (x + 1) for x, (a, b) in enumerate(zip(values, second))]  # noqa: B905
            return f"({text} {sign} {other}) / (x + 1)", joined
        states, mask = self.condition(depth - 1)
        chosen = [value for x, value in enumerate(values) if mask[x] or x == 0]
        name, reduce = rng.choice(
            [("min", min), ("max", max), ("sum", sum), ("avg", lambda v: sum(v) / len(v))]
        )
        return f"filter({name}, {text}, ({states}) | x=0)", [reduce(chosen)] * self.size

    def time(self):
        return self.random.randint(0, 6) if self.discrete else self.random.choice([0, 0.125, 1, 3])

    def probability(self, depth):
        rng = self.random
        if (
            self.latest is None or rng.random() < 0.6
        ):  # or else only the times differ, as in a sweep
            self.latest = self.condition(depth), self.condition(depth), rng.choice("UUUFFGGWRXS")
        (left, a), (right, b), letter = self.latest
        if letter == "S":
            return f"S=? [ {right} ]", apply(self.limit(self.weights), b)
        if letter == "X":
            return f"P=? [ X {right} ]", apply(self.jumps, b)
        first, last = sorted([self.time(), self.time()])
        window, first, last = rng.choice(
            [
                ("", 0, None),
                (f"<={last}", 0, last),
                (f">={first}", first, None),
                (f"[{first},{last}]", first, last),
                (f"={last}", last, last),
            ]
        )
        if letter in "FG":
            left, a = "", [True] * self.size
        if letter in "GR":
            a, b = a if letter == "G" else [not x for x in a], [not x for x in b]
        elif letter == "W":
            pairs = list(zip(a, b, strict=True))
            a, b = [x and not y for x, y in pairs], [not x and not y for x, y in pairs]
        values = self.until(a, b, first, last)
        values = [1 - each for each in values] if letter in "GWR" else values
        return f"P=? [ {left and f'({left})'} {letter}{window} ({right}) ]", values

    def until(self, a, b, first, last):
        """A path is judged at each state that it enters, and again as the window opens."""
        size, states = self.size, range(self.size)
        verdicts = [HOLDS if b[s] else OPEN if a[s] else FAILS for s in states]
        early = [OPEN if a[s] else FAILS for s in states]

        def place(state, verdicts):
            return state if verdicts[state] == OPEN else size + verdicts[state] - 1

        def product(verdicts):
            rows = [[mp.mpf(0)] * (size + 2) for _ in range(size + 2)]
            rows[size][size] = rows[size + 1][size + 1] = mp.mpf(1)
            for i in states:
                for j in states:
                    rows[i][place(j, verdicts)] += self.weights[i][j]
            return rows

        rows = product(verdicts)
        matrix = self.limit(rows) if last is None else self.power(rows, last - first)
        values = [matrix[place(s, verdicts)][size] for s in states]
        if first == 0:
            return values
        if self.discrete:
            values, first = apply(self.jumps, values), first - 1
        values = apply(self.power(product(early), first), [*values, 1, 0])
        return [values[place(s, early)] for s in states]

    def expectation(self, depth):
        kind, time = self.random.choice(["I", "C", "S", "F", "total"]), self.time()
        size, reward = self.size, self.reward
        if kind == "I":
            return f"R=? [ I={time} ]", apply(self.power(self.weights, time), reward)
        if kind == "C":
            rows = [[*row, mp.mpf(r)] for row, r in zip(self.generator(self.weights), reward)]  # noqa: B905
            grown = mp.matrix([*rows, [0] * (size + 1)])
            total = (mp.eye(size + 1) + grown) ** time if self.discrete else mp.expm(grown * time)
            return f'R{{"r"}}=? [ C<={time} ]', [total[s, size] for s in range(size)]
        if kind == "S":
            return "R{1}=? [ S ]", apply(self.limit(self.weights), reward)
        if kind == "F":
            text, ends = self.condition(depth)
            infinite = [1 - p > NOISE for p in self.until([True] * size, ends, 0, None)]
            text = f"F {text}"
        else:
            limit = self.limit(self.weights)
            text, ends = "C", [limit[s][s] > NOISE for s in range(size)]
            infinite = [mean > NOISE for mean in apply(limit, reward)]
        values = [mp.inf if each else mp.mpf(0) for each in infinite]
        if free := [s for s in range(size) if not ends[s] and not infinite[s]]:
            rows = self.generator(self.weights)
            system = mp.matrix([[-rows[i][j] for j in free] for i in free])
            for s, value in zip(free, mp.lu_solve(system, [reward[s] for s in free]), strict=True):
                values[s] = value
        return f"R=? [ {text} ]", values

    def generator(self, weights):
        rows = [[w / sum(row) if self.discrete else w for w in row] for row in weights]
        return [[w - sum(row) * (i == j) for j, w in enumerate(row)] for i, row in enumerate(rows)]

    def power(self, weights, time):
        rates = mp.matrix(self.generator(weights))
        found = (mp.eye(len(weights)) + rates) ** time if self.discrete else mp.expm(rates * time)
        return found.tolist()

    def limit(self, weights):
        """Abel's limit of the resolvent, which is the long-run average."""
        with mp.workdps(3 * DIGITS):
            small, rates = mp.mpf(10) ** (-3 * DIGITS // 2), mp.matrix(self.generator(weights))
            return (small * mp.inverse(small * mp.eye(len(weights)) - rates)).tolist()


def apply(matrix, values):
    return [mp.fdot(row, map(mp.mpf, values)) for row in matrix]


def run(seed):
    """Check a few random properties together. Return how many converged; fail if one is wrong."""
    asked = []
    with mp.workdps(DIGITS):
        case = Case(seed)
        for _ in range(TOGETHER):
            make = case.number if case.random.random() < 0.75 else case.condition
            text, values = make(case.random.randint(0, 2))
            everywhere = case.random.random() < 0.3
            asked.append(
                (f"filter(print, {text})", values) if everywhere else (text, [values[case.start]])
            )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        outcomes = list(check_all(case.chain, [text for text, _ in asked]))
    for (text, expected), outcome in zip(asked, outcomes, strict=True):
        result, where = outcome.result, (seed, text)
        assert result.certified and result.converged == (not outcome.message), where
        values, errors = (np.ravel(each).tolist() for each in (result.value, result.error))
        for value, error, truth in zip(values, errors, expected, strict=True):
            assert value == truth or abs(value - truth) <= error + NOISE, (*where, value, truth)
            assert not result.converged or error <= 1e-6 * abs(value), where
    return sum(each.result.converged for each in outcomes)


def main(count=1000, first=0):
    seeds = range(int(first), int(first) + int(count))
    short = [seed for seed in seeds if run(seed) < TOGETHER]
    print(f"{TOGETHER * len(seeds)} properties, none wrong; seeds that did not converge: {short}")


if __name__ == "__main__":
    main(*sys.argv[1:])
