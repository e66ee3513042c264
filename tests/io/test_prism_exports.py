"""PRISM's rows form and its combined export hold the same as its plain files."""

import numpy as np
import pytest

import kryduce as kd

TRANSITIONS = "# Transitions (CTMC)\n3 3\n0 1 2\n0 2 3\n1 0 5\n"
SECTIONS = """
# States
(x,ok)
0:(0,true)
1:(-1,false)
2:(2,false)

# Labels
0="init" 1="done"
1: 0
2: 1

# Reward structure "cost"
# State rewards
3 1
2 7

# Reward structure "cost"
# Transition rewards
3 2
0 1 10
0 2 1/3
"""


def check(chain):
    assert chain.matrix.toarray().tolist() == [[-5, 2, 3], [5, -5, 0], [0, 0, 0]]
    assert {name: values.tolist() for name, values in chain.rewards.items()} == {
        "cost": [21, 0, 7],
        "cost:states": [0, 0, 7],
    }


@pytest.mark.parametrize("ending", ["\n", "\r\n", " \n"])
def test_combined_export(tmp_path, ending):
    (tmp_path / "m.pexp").write_bytes((TRANSITIONS + SECTIONS).replace("\n", ending).encode())
    (tmp_path / "m.srew").write_text('# Reward structure "cost"\n3 1\n2 7\n')  # not added twice
    chain = kd.read_chain(tmp_path / "m.pexp")
    check(chain)
    assert chain.initial.tolist() == [0, 1, 0] and chain.names[1] == "x=-1,ok=false"
    assert chain.variables["x"].tolist() == [0, -1, 2] and chain.variables["x"].dtype.kind == "i"
    assert chain.variables["ok"].tolist() == [True, False, False]


def test_structures_without_names_stay_apart(tmp_path):
    part = "\n# Reward structure\n# {} rewards\n3 {}\n".format
    text = part("State", "1\n0 1") + part("State", "1\n1 2")
    text += part("Transition", "0") + part("Transition", "1\n1 0 1")
    (tmp_path / "m.pexp").write_text(TRANSITIONS + text)
    rewards = kd.read_chain(tmp_path / "m.pexp").rewards
    assert rewards["reward1"].tolist() == [1, 0, 0] and rewards["reward2"].tolist() == [0, 7, 0]


def test_a_fault_in_a_section_gets_its_line(tmp_path):
    (tmp_path / "m.pexp").write_text(TRANSITIONS + SECTIONS.replace("2: 1", "9: 1"))
    with pytest.raises(kd.InputError, match="line 16: state 9 is out of range"):
        kd.read_chain(tmp_path / "m.pexp")
    (tmp_path / "m.pexp").write_text(TRANSITIONS + SECTIONS[:-8])
    with pytest.raises(kd.InputError, match="declares 2 rewards, but holds 1"):
        kd.read_chain(tmp_path / "m.pexp")


def test_rows_form(tmp_path):
    (tmp_path / "m.tra").write_text("3 3\n0 2:1 3:2:go\n1 5:0\n2\n")
    (tmp_path / "m1.srew").write_text('# Reward structure "cost"\n# State rewards\n3 1\n2 7\n')
    (tmp_path / "m1.trew").write_text("3 2\n0 10:1 1/3:2\n1\n2\n")
    check(kd.read_chain(tmp_path / "m.tra"))
    (tmp_path / "m1.trew").write_text("3 2\n0 10:1 2\n")
    with pytest.raises(kd.InputError, match=r"m1\.trew, line 2: expected"):
        kd.read_chain(tmp_path / "m.tra")
    (tmp_path / "n.tra").write_text("2 1\n0\n1 5:0\n")
    assert kd.read_chain(tmp_path / "n.tra").matrix.toarray().tolist() == [[0, 0], [5, -5]]


@pytest.mark.parametrize("name", ["prism_rows/cluster.sm.rows.tra", "prism_pexp/cluster.sm.pexp"])
def test_the_samples_agree_with_the_plain_export(data, name):
    chain, plain = (
        kd.read_chain(data / "formats" / path) for path in (name, "prism_new/cluster.sm.tra")
    )
    assert sorted(chain.rewards) == ["num_repairs", "percent_op", "time_not_min"]
    assert all(np.array_equal(chain.rewards[key], plain.rewards[key]) for key in plain.rewards)
    assert np.array_equal(chain.rewards["time_not_min"], ~chain.labels["minimum"])
    working = chain.variables["left_n"] + chain.variables["right_n"]
    assert np.array_equal(chain.rewards["percent_op"], 25 * working)


def test_the_numbered_rewards_of_neighbours_stay_apart_and_in_order(tmp_path):
    for name in ("n2.tra", "n25.tra"):
        (tmp_path / name).write_text(TRANSITIONS)
    (tmp_path / "n251.srew").write_text("3 1\n0 99\n")
    for number in (1, 2, 10):
        (tmp_path / f"n2{number}.srew").write_text(f"3 1\n0 {number}\n")
    rewards = kd.read_chain(tmp_path / "n2.tra").rewards
    assert [values[0] for values in rewards.values()] == [1, 2, 10]


def test_a_companion_in_the_same_letter_case_counts(tmp_path):
    (tmp_path / "N.tra").write_text(TRANSITIONS)
    (tmp_path / "n.lab").write_text('0="other"\n0: 0\n')
    (tmp_path / "N.lab").write_text('0="own"\n0: 0\n')
    assert list(kd.read_chain(tmp_path / "N.tra").labels) == ["own"]
