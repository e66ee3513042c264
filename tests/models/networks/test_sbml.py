"""SBML: what it means, and what is refused."""

import math
import sys

import pytest

import kryduce as kd
from tests.models.networks.suite import WITH_EVENTS, misfit
from tests.models.networks.test_reactions import rates

libsbml = pytest.importorskip("libsbml", reason="needs the 'sbml' extra")

TEMPLATE = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model>
<listOfCompartments><compartment id="cell" size="4" constant="true"/></listOfCompartments>
<listOfSpecies>
<species id="X" compartment="cell" initialAmount="8" hasOnlySubstanceUnits="true"
  boundaryCondition="false" constant="false"/>
<species id="C" compartment="cell" initialConcentration="1.5" hasOnlySubstanceUnits="false"
  boundaryCondition="true" constant="false"/>
</listOfSpecies>
<listOfParameters>
<parameter id="k" value="3" constant="true"/><parameter id="y" constant="false"/>
</listOfParameters>
{more}
<listOfReactions><reaction id="decay" reversible="false">
<listOfReactants>
<speciesReference id="n" species="X" stoichiometry="2" constant="true"/>
<speciesReference species="C" stoichiometry="9" constant="true"/>
</listOfReactants>
<kineticLaw>{law}{local}</kineticLaw>
</reaction></listOfReactions>
</model></sbml>"""


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listed(element, attributes, formula, plural=None):
    group = f"listOf{plural or element[0].upper() + element[1:] + 's'}"
    return f"<{group}><{element} {attributes}>{mathml(formula)}</{element}></{group}>"


@pytest.fixture
def read(tmp_path):
    def read(law="k * X", more="", local="", change=("", ""), **constants):
        text = TEMPLATE.format(law=mathml(law), more=more, local=local)
        (tmp_path / "model.xml").write_text(text.replace(*change), "utf-8")
        return kd.read_model(tmp_path / "model.xml", constants=constants)

    return read


@pytest.mark.parametrize(
    ("law", "rate"),
    [
        ("k * X", 24),
        ("C * cell + n", 8),
        ("C", 1.5),
        ("X^30 / 2^-1", 2.0**91),
        ("root(3, X) + sqrt(4) + log10(100) + log(2, X) + ln(exponentiale)", 10),
        ("piecewise(1, X < 2, 2, 1 < k < X && !false, 3)", 2),
        ("factorial(k) + rem(X, k) + quotient(X, k) + ceil(C) + min(X, k) - abs(-1)", 14),
        (" + ".join(["X"] * 400), 3200),
    ],
    ids=range(8),
)
def test_kinetic_laws(read, law, rate):
    model = read(law)
    assert model.initial_states().tolist() == [[8], [6]]
    assert rates(model, 8, 6) == pytest.approx({(6, 6): rate})
    assert rates(model, 1, 6) == {}


def test_a_local_parameter_hides_a_global_one(read):
    local = '<listOfLocalParameters><localParameter id="k" value="5"/></listOfLocalParameters>'
    assert rates(read(local=local, k=100), 8, 6) == {(6, 6): 40}
    assert rates(read(local=local, **{"decay.k": 1}), 8, 6) == {(6, 6): 8}


def test_functions_rules_and_initial_assignments(read):
    more = listed("functionDefinition", 'id="f"', "lambda(X, b, X - b)")
    more += listed("initialAssignment", 'symbol="C"', "k * X")
    more += listed("assignmentRule", 'variable="y"', "f(10, X)", "Rules")
    model = read("f(y, 1)", more, k=0.25)
    assert model.initial_states().tolist() == [[8], [8]]
    assert rates(model, 4, 8) == {(2, 8): 5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": "delay(X, 1)"}, "reaction 'decay': delays"),
        ({"law": "time"}, "reaction 'decay': .*time"),
        ({"law": "rateOf(X)"}, "rateOf"),
        ({"law": "sec(X)"}, "function sec"),
        ({"law": "g(X)"}, "no function definition named 'g'"),
        ({"law": "q"}, "reaction 'decay': unknown species or parameter 'q'"),
        ({"law": "-k"}, "reaction 'decay': the propensity is negative"),
        ({"law": "cell * (X - k)", "change": ('ible="false"', 'ible="true"')}, "is reversible"),
        (
            {"more": '<listOfEvents><event useValuesFromTriggerTime="true"/></listOfEvents>'},
            "events",
        ),
        ({"more": listed("rateRule", 'variable="y"', "1", "Rules")}, "rate rules"),
        ({"more": listed("algebraicRule", "", "y - 1", "Rules")}, "algebraic rules"),
        ({"more": listed("constraint", "", "X > 1")}, "constraints"),
        (
            {"more": listed("assignmentRule", 'variable="n"', "1", "Rules")},
            "variable stoichiometry",
        ),
        ({"more": listed("assignmentRule", 'variable="X"', "1", "Rules")}, "changes X"),
        ({"more": listed("assignmentRule", 'variable="y"', "y", "Rules")}, "circular"),
        (
            {"more": listed("functionDefinition", 'id="f"', "lambda(x, f(x))"), "law": "f(X)"},
            "itself",
        ),
        ({"change": ("<model>", '<model conversionFactor="k">')}, "conversion factors"),
        ({"change": ('try="2"', 'try="2.5"')}, "reaction 'decay': the stoichiometry of X is 2.5"),
        ({"change": (' stoichiometry="2"', "")}, "stoichiometry of X is not set"),
        ({"change": ('Amount="8"', 'Amount="8.5"')}, "amount of X.*reaction 'decay'.* is 8.5"),
        ({"change": ('initialAmount="8"', "")}, "no initial amount"),
        ({"change": ('species="X"', 'species="Z"')}, "reaction 'decay': unknown species 'Z'"),
        ({"change": ('id="y"', 'id="X"')}, "'X' appears 2 times"),
        ({"change": ('value="3"', 'value="3,5"')}, "line 11: invalid SBML"),
        ({"change": ("<model>", "<model><listOfSurprises/>")}, "invalid SBML"),
        ({"change": ("</sbml>", "")}, "malformed"),
        ({"change": ("sbml", "html")}, "not SBML"),
        ({"more": "<a>" * 5000 + "</a>" * 5000}, "nested over"),
    ],
)
def test_refusals(read, options, message):
    with pytest.raises(kd.InputError, match=f"model.xml: .*{message}"):
        read(**options)


@pytest.mark.parametrize("package", ["comp", "distrib", "novel"])
def test_a_required_package_is_refused(read, package):
    uri = f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
    with pytest.raises(kd.InputError, match=f"package '{package}'"):
        read(change=(' level="3"', f' xmlns:{package}="{uri}" {package}:required="true" level="3"'))


def test_a_fast_reaction_is_refused(tmp_path):
    text = TEMPLATE.format(law=mathml("k"), more="", local="").replace("version2", "version1")
    text = text.replace('version="2"', 'version="1"').replace(
        "reversible", 'fast="true" reversible'
    )
    (tmp_path / "fast.xml").write_text(text)
    with pytest.raises(kd.InputError, match="fast reactions"):
        kd.read_model(tmp_path / "fast.xml")


@pytest.mark.parametrize(
    "declaration",
    [
        '[<!ENTITY e SYSTEM "{}">]',
        '[<!ENTITY % e SYSTEM "{}"> %e;]',
        'SYSTEM "{}"',
        '[<!ENTITY e "k">]',
    ],
)
def test_no_entity_is_resolved(read, tmp_path, monkeypatch, declaration):
    (tmp_path / "entity.txt").write_text("private words")
    doctype = f"<!DOCTYPE sbml {declaration.format((tmp_path / 'entity.txt').as_uri())}>"
    monkeypatch.setattr(libsbml, "readSBMLFromString", lambda _: pytest.fail("libsbml saw it"))
    with pytest.raises(kd.InputError, match="DOCTYPE") as caught:
        read(more="<notes>&e;</notes>", change=("<sbml ", f"{doctype}<sbml "))
    assert "private" not in str(caught.value)


def test_without_libsbml(tmp_path, monkeypatch):
    (tmp_path / "model.xml").write_text("<sbml/>")
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(kd.InputError, match="'sbml' extra"):
        kd.read_model(tmp_path / "model.xml")


def test_a_model_is_solved(read):
    result = kd.transient(read("k"), None, 0.5, reward="X = 6")
    assert result.value == pytest.approx(1.5 * math.exp(-1.5))


@pytest.mark.parametrize("case", [2, 4, 11, 19, 22, 26, 30, 34])
def test_quick_cases_of_the_suite(data, case):
    worst, result = misfit(min(data.glob(f"sbml/{case:05}-sbml-*.xml")))
    assert worst <= 1 and result.converged


@pytest.mark.parametrize("case", WITH_EVENTS)
def test_the_suite_s_events_are_refused(data, case):
    with pytest.raises(kd.InputError, match="events"):
        kd.read_model(data / f"sbml/{case:05}-sbml-l3v1.xml")
