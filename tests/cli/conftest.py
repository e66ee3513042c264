import json
import shlex
from pathlib import Path
from typing import NamedTuple

import pytest

from kryduce.cli import main

FILES = {
    # Fails at rate 3 and is mended at rate 2.
    "m.tra": "2 2\n0 1 3\n1 0 2\n",
    "m.lab": '0="init" 1="down"\n0: 0\n1: 1\n',
    # N machines that fail at the given rate, each by itself, for good.
    "decay.prism": """ctmc
const int N; const double rate; const int half = floor(N / 2);
formula failed = N - x;
module machines
  x : [0..N] init N;
  [] x > 0 -> x * rate : (x' = x - 1);
endmodule
label "dead" = x = 0;
rewards "output" true : x; endrewards
""",
    "decay.props": 'const double T;\n"dead": P=? [ F<=T "dead" ];\n"life": R=? [ F "dead" ];\n',
    # The count at time t is Poisson, with the mean k (1 - exp(-t)).
    "birth.reactions": "species X = 0\nparameter k = 4\n0 -> X @ k\nX -> 0 @ 1\n",
    "fork.csv": "from,to,probability\nstart,won,0.25\nstart,lost,0.75\nwon,won,1\nlost,lost,1\n",
}


class Printed(NamedTuple):
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is no JSON"))

    def column(self, name):
        return [row[name] for row in self.json["results"]]


@pytest.fixture
def kryduce(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds `FILES`, and require its exit status."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run(line, status=0):
        try:
            found = main(shlex.split(line))
        except SystemExit as stop:
            found = stop.code
        printed = Printed(*capsys.readouterr())
        assert found == status, printed.err
        return printed

    return run
