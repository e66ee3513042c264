"""Reading properties: their syntax, their files, and faults in them."""

import codecs
import random
import re
import warnings

import numpy as np
import pytest

import kryduce as kd
from kryduce.logic import check_all, parse_properties

FILE = """// Größen
const double T;
const int k = half * 2; const half = 1;
formula broken = x = 1;
label "bad" = broken;
"failure": P=? [ F<=T "bad" ];  // "no": name
S=? [ "bad" ]
"twice": k * "failure"
R{"cost"}=? [
    C<=T  // on two lines
]
filter(max, P=? [ "up" U[0.5,T] x=1 ], x<k) > 0.5 & P>=1 [ G P>0 [ X "up" | !"up" ] ];;
"""


def test_a_file_gives_its_properties_by_name_or_place(program):
    properties = kd.read_properties(program(FILE, "a.props"))
    assert list(properties) == ["failure", 2, "twice", 4, 5]
    assert [str(properties[key]) for key in ("failure", "twice", 4)] == [
        'P=? [ F<=T "bad" ]',
        'k * "failure"',
        'R{"cost"}=? [ C<=T ]',
    ]


@pytest.mark.parametrize(
    "content",
    [
        FILE.encode(),
        codecs.BOM_UTF8 + FILE.replace("\n", "\r\n").encode(),
        FILE.replace("\n", "\r").encode("latin-1"),
        FILE.encode("utf-16"),
    ],
    ids=["utf-8", "bom-crlf", "latin-1-cr", "utf-16"],
)
def test_a_property_carries_its_file_in_any_encoding(content, tmp_path, machine):
    (tmp_path / "a.props").write_bytes(content)
    twice = kd.read_properties(tmp_path / "a.props")["twice"]
    assert float(kd.check(machine, twice, constants={"T": 1})) == pytest.approx(2 - 2 / np.e**2)


def test_text_can_use_the_declarations_of_a_file(machine):
    (asked,) = parse_properties('"twice" / k', beside=parse_properties(FILE)).values()
    assert float(kd.check(machine, asked, constants={"T": 1})) == pytest.approx(1 - np.e**-2)


def test_a_label_hides_a_property_of_its_name(machine):
    assert float(kd.check(machine, '"down": S=? [ "down" ]')) == pytest.approx(0.25)


@pytest.mark.parametrize("name", "PSRTFGXUWCIAE")
def test_a_variable_may_be_named_like_an_operator(name, walk):
    walk.variables = {name: walk.variables["x"]}
    expected = {
        "P=? [ F ?=4 ]": 0.25,
        "P=? [ F<=3 ?>3 ]": 0.125,
        "P=? [ ?>0 U ?>=4 ]": 0.25,
        "P=? [ ?=1 U<=1 (?=2) ]": 0.5,
        "P=? [ ?<2 W ? - 1 = 1 ]": 1,
        "P=? [ ?=2 R ?>0 ]": 0.5,
        "P=? [ X ?>1 ]": 0.5,
        "P=? [ G -?<0 ]": 0.25,
        "P=? [ F=1 ?=0 ]": 0.5,
        "S=? [ ?=4 ]": 0.25,
        "R=? [ F ?=0 | 4=? ]": 3,
        "?>0 & P>0.2 [ F ?>3 ]": 1,
    }
    for text, value in expected.items():
        text = re.sub(r"(?<![PSR]=)\?", name, text)
        assert float(kd.check(walk, text)) == pytest.approx(value), text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Pmax=? [ F x=4 ]", 0.25),
        ('R{"steps"}min=? [ F x=0 | x=4 ]', 3),
        ("T=? [ F x=0 | x=4 ]", 3),
        ("LRA=? [ x=4 ]", 0.25),
        ("P=? [ !(F x=4) ]", 0.75),
        ("P=? [ (x>0 U x=4) ]", 0.25),
        ("P=? [ !(X x=2 | x=1) ]", 0.5),
        ("P=? [ F x=4 {x=2} ]", 0.5),
        ("P=? [ F x=4 {x<4}{max} ]", 0.75),
        ("P=? [ F x=4 {x>1}{min}{max} ]", [0.5, 1]),
        ("P>0.3 [ F x=4 {x>1} ]", 1),
        ("filter(+, x, x>2)", 7),
        ("P=? [ F<4 x=4 ]", 0.125),
        ("P=? [ F<3 x=4 ]", 0),
        ("P=? [ x>0 U>1 x=0 ]", 0.25),
        ("P=? [ F<=2*2-1 x=4 ]", 0.125),
        ("P=? [ F<=min(3, 9) (x=4) ]", 0.125),
        ("P=?[F<=6/2 x=4];", 0.125),
        ('P=? [ F "deadlock" & !"init" ]', 1),
    ],
)
def test_other_spellings(text, expected, walk):
    assert np.asarray(kd.check(walk, text).value, float) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no property"),
        ("P=? [ F x=4", "column 12: the text ends too soon"),
        ("P=? [ F x==4 ]", "column 11.*For == write ="),
        ("P=? [ x=4 ]", "P takes one path formula"),
        ("P=? [ F y=4 ]", "column 9: unknown name 'y'"),
        ('P=? [ F "inti" ]', 'unknown label "inti"; did you mean'),
        ("P=? [ F x ]", "a condition is needed"),
        ("P=? [ G F x=4 ]", "column 9: .*LTL"),
        ("P=? [ (F x=1) & x=2 ]", "one path formula"),
        ("S=? [ F x=1 ]", "F must stand directly inside"),
        ("E [ F x=1 ]", "path quantifiers"),
        ("P=? [ F<=T x=4 ]", "(?s)unknown name 'T'.*--const T="),
        ("P=? [ F<=-1 x=4 ]", "zero or more"),
        ("P=? [ F<=0/0 x=4 ]", "zero or more"),
        ("P=? [ F<=1.5 x=4 ]", "counts steps"),
        ("P=? [ F[3,2] x=4 ]", "no time lies"),
        ("P=? [ F<0 x=4 ]", "no time lies"),
        ("P=? [ F<=x x=4 ]", "x depends on the state"),
        ("P=? [ F<=(S=? [ x=4 ]) x=4 ]", "a constant is needed"),
        ("P=? [ X<=2 x=4 ]", "X takes no time bound"),
        ("P>1.5 [ F x=4 ]", "between 0 and 1"),
        ('R{"step"}=? [ S ]', "unknown reward 'step'; did you mean 'steps'"),
        ("R{2}=? [ S ]", "numbered 1 to 1"),
        ("R=? [ F<=3 x=4 ]", "R takes one of"),
        ("R=? [ I ]", "R takes one of"),
        ("R=? [ C<=1/0 ]", "must be finite"),
        ("filter(mean, x)", "unknown filter 'mean'"),
        ("filter(count, x)", "a condition is needed"),
        ("filter(min, x, x>9)", "no state satisfies"),
        ("filter(state, x, x>2)", "needs one state, but 2"),
        ("1 + filter(range, x)", "must be the whole property"),
        ("filter(max, mod(3, x))", r"not positive, in state \(x=0\)"),
        ("x=1; x=2", "takes one property"),
        ("const a = b; const b = a; x=a", "circular"),
        ('"p": !"p"', "circular"),
        ('"p": x=1; "p": x=2', "declared twice"),
        ("const x = 1; x=1", "declared in the model already"),
        ("const T; const U; P=? [ F[T,U] x=4 ]", "constants T, U have no value.*--const T=1,U=1"),
        ("P>0 [ F " * 30 + "x=1" + " ]" * 30, "nested more than 20"),
        ("(" * 9999 + "x" + ")" * 9999, "nested more than"),
        ("!" * 9999 + "true", "nested more than"),
        ("__import__('os').system('x')", "column"),
    ],
    ids=lambda text: text[:30],
)
def test_faults_are_named(text, message, walk):
    with pytest.raises(kd.InputError, match=message):
        kd.check(walk, text)


def test_a_fault_has_its_file_line_and_column(program, machine):
    with pytest.raises(kd.InputError, match=r"a\.props, line 7, column 13: unexpected '\)'"):
        kd.read_properties(program(FILE.replace('S=? [ "bad" ]', 'S=? [ "bad" )'), "a.props"))
    properties = kd.read_properties(program(FILE.replace("= broken", "= brokn"), "a.props"))
    with pytest.raises(kd.InputError, match=r"a\.props, line 5, column 15: .*mean 'broken'"):
        kd.check(machine, properties[2])


def test_properties_that_name_each_other_cannot_blow_up(walk):
    def chain_of(step, count):
        lines = [f'"{k + 1}": ' + step.replace("#", f'"{k}"') for k in range(count)]
        return parse_properties("\n".join(['"0": P=? [ F x=4 ]', *lines]))[str(count)]

    assert float(kd.check(walk, chain_of("max(#, #)", 16))) == pytest.approx(0.25)
    for step in ("max(#, #)", "-#", "P=? [ X #>0 ]"):
        with pytest.raises(kd.InputError, match="more than"):
            kd.check(walk, chain_of(step, 400))


def mutated(rng):
    tokens = re.findall(r'"\w+"|[\w.]+|\s+|.', FILE)
    others = [*'[](){}?:;,"-/^\x00\ue000\ue002', *"PSRFGUWXCI", "1e400", "1e300", "0", "9" * 30]
    for _ in range(rng.randint(1, 3)):
        at, new = rng.randrange(len(tokens)), rng.choice(rng.choice([tokens, others]))
        tokens[at : at + rng.randint(0, 2)] = rng.choice([[], [new], [" ", new, " "]])
    return "".join(tokens)


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 900), marks=pytest.mark.slow)]
)
def test_a_mutated_file_gives_results_or_an_input_error(seeds, machine):
    answered = 0
    for seed in seeds:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                text = mutated(random.Random(seed))
                outcomes = list(check_all(machine, text, constants={"T": 1}))
        except kd.InputError:
            continue
        assert all(each.result is not None or each.message for each in outcomes)
        answered += 1
    assert 0.02 * len(seeds) < answered < 0.5 * len(seeds)


@pytest.mark.parametrize(
    ("text", "advice"),
    [("P=? [ F “up” ]", 'write "'), ("P=? [ F x≤3 ]", "write <="), ("# a\nS=? [ x ]", "write //")],
)
def test_signs_from_a_paper_or_another_language_get_advice(text, advice):
    with pytest.raises(kd.InputError, match=advice):
        parse_properties(text)
