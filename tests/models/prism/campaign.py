"""Random programs against Storm, and mutated programs against the reader.

Usage: python -m tests.models.prism.campaign storm|mutants COUNT
"""

import random
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import kryduce as kd
from kryduce.expressions import Source
from kryduce.models.prism import parse_model
from tests.models.prism.random_programs import random_program

TOKENS = re.compile(r'\s+|\w+|"\w*"|->|<=>|\.\.|.')
ODDITIES = ["0", "-1", "1e308", "1e-320", "2147483648", "4611686018427387904", "9" * 30, "1/0"]
ODDITIES += ["0/0", "mod(1,0)", "é", "\0", '"', "'", "//", "init", "mdp", "int", "^", "^64"]


def storm_model(path, constants):
    """Build a program with Storm."""
    import stormpy
    from stormpy.developer import LogLevel, set_log_level

    set_log_level(LogLevel.OFF)
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True, simplify=False)
    program, _ = stormpy.instantiate_constants(program, constants)
    return stormpy.build_model(program, options=stormpy.BuilderOptions(build_full=True))


def assert_same(space, theirs):
    """Compare a state space with Storm's, matching the states by their variables."""
    chain, size = space.chain, theirs.nr_states
    assert chain.states == size
    valuations = theirs.state_valuations
    stored = {each.name: each for each in valuations.get_all_variables()}
    ours = np.array(list(chain.variables.values()))
    values = np.array([valuations.get_values_states(stored[name]) for name in chain.variables])
    match = np.empty(size, int)
    match[np.lexsort(ours)] = np.lexsort(values)
    assert np.array_equal(ours, values[:, match])
    rows = theirs.transition_matrix
    entries = [(i, e.column, e.value) for i in range(size) for e in rows.get_row(i)]
    i, j, rates = map(np.array, zip(*entries, strict=True))
    expected = sp.csr_array((rates, (i, j)), shape=(size, size))[match][:, match]
    found = chain.matrix.copy()
    if chain.kind == "ctmc":
        found -= sp.diags_array(found.diagonal())
        found += sp.diags_array(np.zeros(size) if chain.self_loops is None else chain.self_loops)
    assert (abs(found - expected) - 1e-12 * expected).max() <= 0
    for name, mask in chain.labels.items():
        assert sorted(match[mask]) == list(theirs.labeling.get_states(name)), name
    for name, on_states, on_transitions in space.rewards:
        reward, zero = theirs.reward_models[name], np.zeros(size)
        states = np.array(reward.state_rewards) if reward.has_state_rewards else zero
        moves = np.array(reward.state_action_rewards) if reward.has_state_action_rewards else zero
        live = ~chain.labels["deadlock"]  # Storm, unlike PRISM, drops a deadlock's state reward
        assert np.allclose(on_states[live], states[match][live], rtol=1e-12, atol=0)
        assert np.allclose(on_transitions, moves[match] * expected.sum(axis=1), rtol=1e-12, atol=0)


def against_storm(seed, folder):
    """Compare one random program. Returns whether Storm could build it."""
    text, constants = random_program(seed)
    path = folder / "random.prism"
    path.write_text(text)
    space = kd.read_model(path, constants=constants).explore()
    try:
        theirs = storm_model(path, constants)
    except RuntimeError as error:
        return f"Storm refuses: {str(error)[:60]}"
    assert_same(space, theirs)
    return "same"


def mutant(seed):
    """Damage a random program, and build it. Any exception but an InputError escapes."""
    rng = random.Random(seed)
    text, constants = random_program(seed // 20, systems=True)
    tokens = TOKENS.findall(text)
    for _ in range(rng.choice([1, 1, 2, 4])):
        places = [i for i, token in enumerate(tokens) if token.strip()]
        at, other, how = rng.choice(places), tokens[rng.choice(places)], rng.random()
        if how < 0.6:  # a token of the same sort mostly parses, and so reaches the later stages
            numbers = [i for i in places if tokens[i].isdigit()]
            names = [i for i in places if re.fullmatch(r"[a-zA-Z]\d?", tokens[i])]
            if how < 0.3:
                tokens[rng.choice(numbers)] = rng.choice([*ODDITIES[:10], "1", "5", "0.5"])
            else:
                tokens[rng.choice(names)] = tokens[rng.choice(names)]
        else:
            new = rng.choice([[], [other], [tokens[at], other], [rng.choice(ODDITIES)]])
            tokens[at : at + rng.choice([1, 1, 1, 12])] = new
    try:
        parse_model(Source("".join(tokens), "mutant.prism"), constants).build(max_states=2000)
    except kd.InputError:
        return "refused"
    return "built"


def main(which, count):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(int(count)):
            try:
                outcome = against_storm(seed, Path(folder)) if which == "storm" else mutant(seed)
            except Exception as error:
                outcome = "FAILED"
                print(f"seed {seed}: {error!r}"[:300], flush=True)
            outcomes[outcome] += 1
    print(dict(outcomes))
    return bool(outcomes["FAILED"])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
