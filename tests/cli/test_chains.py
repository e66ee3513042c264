import csv
import math
from pathlib import Path

import pytest
from pytest import approx
from scipy.stats import binom, poisson

DECAY = "decay.prism --const N=4,rate=1"
MEAN = 4 * (1 - math.exp(-1))


@pytest.mark.parametrize("method", ["auto", "elimination", "iteration"])
def test_the_long_run(kryduce, method):
    found = kryduce(f"steady m.tra --method {method} --json")
    assert (found.column("state"), found.column("probability")) == ([1, 0], approx([0.6, 0.4]))
    assert kryduce("steady m.tra --reward down --json").column("value") == approx([0.6])
    found = kryduce(f"until {DECAY} --target dead --method {method} --json")
    assert found.column("value") == approx([25 / 12])


def test_a_reward_until_a_target_from_every_state(kryduce):
    found = kryduce(f"until {DECAY} --target dead --reward output --initial all --json")
    assert found.column("name") == ["x=4", "x=3", "x=2", "x=1", "x=0"]
    assert found.column("value") == approx([4, 3, 2, 1, 0])


def test_a_target_that_may_be_missed(kryduce):
    line = "until fork.csv --initial start --target won"
    assert kryduce(f"{line} --json").column("value") == ["inf"]
    assert "may be missed" in kryduce(line).out
    assert kryduce(f"{line},lost --csv").out.splitlines()[1].startswith("1.0,")
    found = kryduce("reach fork.csv --initial all --target won --time inf --json")
    assert dict(zip(found.column("name"), found.column("probability"), strict=True)) == approx(
        {"start": 0.25, "won": 1, "lost": 0}
    )


def test_a_model_for_all_time(kryduce):
    built = kryduce("aggregate m.tra --horizon inf -o all.npz --json").json
    found = kryduce("query all.npz --time 0.1 1e15 inf --top 1 --json")
    assert found.column("probability")[1:] == approx([0.6, 0.6])
    assert built["horizon"] == "inf"
    assert max(found.column("error_bound")) <= built["error_bound"] <= 1e-8
    kryduce("aggregate m.tra --horizon 1 -o short.npz")
    assert "--horizon inf" in kryduce("query short.npz --time inf", 2).err


def test_an_answer_under_its_bound_has_no_digits(kryduce):
    line = "reach decay.prism --const N=30,rate=1 --target dead --time 0.1"
    table, (row,) = kryduce(line).out, kryduce(f"{line} --json").json["results"]
    assert float(table.split("below ")[1].split()[0]) >= row["probability"] + row["error_bound"]
    assert "--rtol" in table
    assert "below" not in kryduce("reach m.tra --target down --time 0 1").out
    assert "below" not in kryduce(f"{line} --csv").out + kryduce(f"{line} --rtol 1e-6").out
    found = kryduce(f"{line} --rtol 1e-6 --json").column("probability")
    assert found == approx([(1 - math.exp(-0.1)) ** 30], rel=1e-6, abs=0)


def test_a_relative_tolerance_holds_for_each_steady_probability(kryduce):
    Path("rare.tra").write_text("2 2\n0 1 1e-40\n1 0 2\n")
    found = kryduce("steady rare.tra --kind ctmc --rtol 1e-6 --json").json["results"][1]
    assert abs(found["probability"] - 5e-41) <= found["error_bound"] < 1e-46


def test_methods_and_limits(kryduce):
    line = f"reach {DECAY} --target dead --time 2"
    found = kryduce(f"{line} --method rational --max-memory 1GiB --json")
    assert found.column("probability") == approx([(1 - math.exp(-2)) ** 4])
    stopped = kryduce(f"{line} --method uniformization --max-products 2 --json", 3)
    assert "--max-products" in stopped.err and not stopped.json["converged"]
    assert "--max-memory is 1000;" in kryduce(f"{line} --max-memory 1kB", 2).err


@pytest.mark.parametrize(
    ("reward", "values"),
    [
        ("dead", [1, 0, 0, 0, 0]),
        ("'x > half & !dead'", [0, 0, 0, 1, 1]),
        ("'min(failed, 2)'", [2, 2, 2, 1, 0]),
        ("0,1", [0, 0, 0, 1, 1]),
        ("dead,init", [1, 0, 0, 0, 1]),
    ],
)
def test_rewards_are_names_lists_or_expressions(kryduce, reward, values):
    found = kryduce(f"transient {DECAY} --time 1 --reward {reward} --json").column("value")
    assert found == approx([binom.pmf(range(5), 4, math.exp(-1)) @ values])


def test_a_state_as_it_is_printed_is_one_state(kryduce):
    Path("two.reactions").write_text("species A = 2, B = 0\nA -> B @ 1\nB -> 0 @ 1\n")
    found = kryduce("transient two.reactions --initial A=1,B=0 --time 0 --top 1 --json")
    assert (found.column("name"), found.column("probability")) == (["A=1,B=0"], approx([1]))
    assert kryduce(f"transient {DECAY} --initial 'x>2' --time 0 --json").json["start"] == (
        "evenly on 2 states"
    )
    assert "in no state" in kryduce(f"reach {DECAY} --target x=9 --time 1").err


def test_marginals_and_means(kryduce):
    failed = 1 - math.exp(-1)
    found = kryduce(f"transient {DECAY} --time 1 --marginal failed --json")
    assert found.column("probability") == approx(binom.pmf(found.column("value"), 4, failed))
    found = kryduce(f"transient {DECAY} --time 0 1 --means x failed --json")
    assert found.column("mean") == approx([4, 0, 4 - MEAN, MEAN], abs=1e-8)
    assert found.column("deviation")[2] == approx(binom.std(4, failed))


def test_an_unbounded_network(kryduce):
    found = kryduce("transient birth.reactions --time 1 --marginal X --json")
    misses = abs(poisson.pmf(found.column("value"), MEAN) - found.column("probability"))
    assert misses.sum() <= found.column("error_bound")[0] <= 1e-8
    Path("birth.txt").write_text(Path("birth.reactions").read_text())
    found = kryduce("transient birth.txt --const k=8 --time 1 --means --json")
    assert found.column("mean") == approx([2 * MEAN])
    found = kryduce("reach birth.reactions --target X=1 'X>5' --time 0.5 --json")
    assert found.column("probability") == approx([1 - math.exp(-2)])
    assert kryduce("info birth.reactions --json").json["variables"] == ["X"]


def test_a_truncation_owns_up_to_what_it_loses(kryduce):
    found = kryduce("transient birth.reactions --bounds X=0 --time 0.5 --json")
    assert found.column("probability") == approx([math.exp(-2)])
    assert found.json["lost_probability"] == approx(1 - math.exp(-2))
    assert "passes --bounds" in found.err
    assert not kryduce("transient birth.reactions --bounds X=40 --time 0.5").err


def test_sbml(kryduce, data):
    pytest.importorskip("libsbml", reason="needs the 'sbml' extra")
    found = kryduce(f"transient {data}/sbml/00020-sbml-l3v1.xml --time 10 --means --json")
    assert found.column("mean") == approx([10 * (1 - math.exp(-1))])
    assert "events" in kryduce(f"transient {data}/sbml/00028-sbml-l3v1.xml --time 1", 2).err


@pytest.mark.parametrize(
    "name", ["percent", "percent_edges", "totals", "no_absorbing_row", "remarks_and_order"]
)
def test_tables_as_people_type_them(kryduce, data, name):
    found = kryduce(f"reach {data}/tables/{name}.csv --initial all --target lost --time 5 --json")
    assert dict(zip(found.column("name"), found.column("probability"), strict=True)) == approx(
        {"good": 0.04120667893320313, "fair": 0.1651875490, "poor": 0.4663594197, "lost": 1}
    )


def test_counts_and_code_pages(kryduce):
    Path("counts.csv").write_text("\n".join([",щи,дым", "щи,30,10", "дым,0,7"]), encoding="cp1251")
    line = "reach counts.csv --encoding cp1251 --initial щи --target дым --time 2 --json"
    refusal = kryduce(line, 2).err
    assert "--normalize" in refusal and "--kind ctmc" in refusal and "=" not in refusal
    assert kryduce(f"{line} --normalize").column("probability") == approx([1 - 0.75**2])
    assert kryduce(f"{line} --kind ctmc").column("probability") == approx([1 - math.exp(-20)])
    found = kryduce("info counts.csv --encoding cp1251 --normalize --json")
    assert found.json["first_names"] == ["щи", "дым"]


@pytest.mark.parametrize("name", ["=1+1", "@x", "a;=1+1", "a\n+b"])
def test_no_name_becomes_a_formula(kryduce, name):
    Path("names.csv").write_text(f'from,to,rate\n"{name}",b,1\nb,"{name}",2\n')
    for line in ("steady names.csv", "until names.csv --target b --initial all", "info names.csv"):
        lines = kryduce(f"{line} --csv").out.splitlines()
        cells = [c for mark in ",;" for row in csv.reader(lines, delimiter=mark) for c in row]
        assert any("'" in cell for cell in cells)
        assert not any(cell.startswith(tuple("=+@")) for cell in cells)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("steady fork.csv", "choose a start with --initial"),
        ("steady birth.reactions", "--bounds X="),
        ("steady m.tra --initial all", "--reward"),
        ("steady m.tra --means", "has no variables"),
        ("steady m.tra --const N=1", "--const is for a program"),
        ("steady m.tra --bounds x=1", "--bounds truncates"),
        ("steady decay.prism --const N=2", "--const rate="),
        ("steady decay.prism --const N=1:3,rate=1", "'kryduce check'"),
        ("steady decay.prism --const N=2,rate=0,5", "not NAME=VALUE"),
        (f"steady {DECAY} --const N=3", "N twice"),
        (f"steady {DECAY} --normalize", "--normalize applies"),
        (f"steady {DECAY} --kind dtmc", "is a ctmc"),
        (f"steady {DECAY} --max-states 2", "--max-states"),
        (f"steady {DECAY} --bounds x=a", "whole numbers"),
        (f"steady {DECAY} --marginal y", "--marginal: unknown name 'y'"),
        (f"steady {DECAY} --marginl x", "did you mean --marginal?"),
        (f"steady {DECAY} --reward 'max_states +'", "    max_states +\n"),
        ("transient m.tra --time 1 --rtol 1e-3", "name a target with --reward"),
        ("transient m.tra --time inf", "'kryduce steady'"),
        ("transient m.tra --time 1 --max-memory lots", "such as 500MB"),
        ("transient birth.reactions --time 1 --initial X=2", "--const SPECIES=COUNT"),
        ("reach birth.reactions --target X=2 --time inf", "--bounds"),
        ("until fork.csv --initial start --target won,lsot", "did you mean 'lost'"),
        ("aggregate m.tra --initial all", "one start"),
    ],
)
def test_refusals_name_the_flag(kryduce, line, said):
    assert said in kryduce(line, 2).err


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("until fork.csv --initial all --target won", "expected steps until won"),
        (f"transient {DECAY} --time 1 --marginal failed", "failed"),
        ("transient birth.reactions --time 0:1:0.5", "standard deviation"),
        ("transient birth.reactions --time 1", "standard deviation"),
    ],
)
def test_pictures_use_the_names(kryduce, line, shown):
    pytest.importorskip("matplotlib", reason="needs the 'plot' extra")
    kryduce(f"{line} --plot p.svg")
    assert shown in Path("p.svg").read_text()
    assert "--force" in kryduce(f"{line} --plot p.svg", 2).err


def test_a_periodic_chain_has_no_distribution_at_an_infinite_time(kryduce):
    Path("ring.tra").write_text("3 3\n0 1 1\n1 2 1\n2 0 1\n")
    kryduce("aggregate ring.tra --initial 0 --horizon inf -o ring.npz")
    assert "periodic" in kryduce("query ring.npz --time inf", 2).err
    assert kryduce("query ring.npz --time 1e15 --top 1 --json").column("state") == [1]
    kryduce("aggregate fork.csv --initial start --horizon inf -o fork.npz")
    assert kryduce("query fork.npz --time inf --reward won --json").column("value") == approx(
        [0.25]
    )
