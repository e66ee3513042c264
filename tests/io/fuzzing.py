"""Mutates a small file of every format. Each outcome must be a result or an `InputError`.

Run it as ``python -m tests.io.fuzzing COUNT``, for that many mutations of each sample.
"""

import argparse
import gzip
import io
import re
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

import kryduce as kd
from tests.io import writers

P = np.array([[0.5, 0.25, 0.25, 0], [0, 0.125, 0.875, 0], [0, 0, 0, 1], [0.75, 0, 0, 0.25]])
FIXTURES = Path(__file__).parents[1] / "fixtures"

PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t -,;:.=#%\"'()[]{}!$@/|019e\0\x80\xff"),
    *(b"", b"9" * 30, b"9" * 5000, b"e999", b"e308", b"/0", b"nan", b"null", b"[]", b"-1"),
    *("²".encode(), "٣".encode(), "\u2028".encode(), b"\xff" * 7 + b"\x7f", b"\0" * 8),
]

DRN = """@type: CTMC
@parameters

@placeholders
$0 : 3/2
@reward_models
cost time
@nr_states
2
@model
state 0 !2 [1, 0] init "a b"
\taction 0 [0, 2]
\t\t1 : 2
state 1 !1.5 [0, 1] done
\taction go [1, 1]
\t\t0 : $0
"""


class Sample(NamedTuple):
    """Parts, of which one is mutated. Without `pack`, they are files, and the first is read."""

    parts: dict[str, bytes]
    read: Callable = kd.read_chain
    pack: Callable | None = None


def texts(read=kd.read_chain, **files):
    return Sample({f"m.{ending}": text.encode() for ending, text in files.items()}, read)


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def unzipped(content, read=kd.read_chain):
    """Mutate inside a zip file, since its checksums would catch everything done outside."""

    def pack(**members):
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w") as archive:
            for name, member in members.items():
                archive.writestr(name, member)
        return stream.getvalue()

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return Sample({name: archive.read(name) for name in archive.namelist()}, read, pack)


def market(banner, body):
    return texts(kd.read_matrix, mtx=f"%%MatrixMarket matrix {banner}\n% note\n{body}")


def load_and_ask(path):
    model = kd.load(path)
    repr(model)
    return model.distribution(3) if isinstance(model, kd.Aggregation) else model.transfer(1j)


def samples():
    """Return the samples by name."""
    found = {writer.__name__: texts(txt=writer(P, "ctmc")) for writer in writers.WRITERS}
    system = {"A": sp.csc_array(-P), "B": P[:, :1], "C": P[:1]}
    sparse = written(lambda stream: sp.save_npz(stream, sp.csr_array(P)))
    found |= {
        "drn with rewards": texts(drn=DRN),
        "prism's companions": texts(
            tra=writers.prism(P, "dtmc"),
            lab='0="init" 1="done"\n0: 0\n2: 0 1\n',
            sta="(x,ok)\n" + "".join(f"{i}:({i},true)\n" for i in range(4)),
            srew='# Reward structure "cost"\n4 2\n1 2.5\n3 1\n',
            trew='# Reward structure "cost"\n4 2\n0 1 4\n2 3 1/2\n',
        ),
        "mrmc's companions": texts(
            tra=writers.mrmc(P, "dtmc"),
            lab="#DECLARATION\ninit done\n#END\n1 init\n3 init done\n",
            rew="1 2.5\n4 1\n",
        ),
        "named edges": texts(csv='Title\nFrom;To;Rate (1/h)\n"up";down;0,5\ndown;up;25%\n'),
        "graph": texts(kd.read_graph, txt="# Nodes: 4 Edges: 4\n10\t30\n30\t7\n7\t7\n2\t10\n"),
        "market array": market("array real symmetric", "2 2\n1\n2\n3\n"),
        "market complex": market("coordinate complex hermitian", "2 2 2\n1 1 1 0\n2 1 0 1\n"),
        "market pattern": market("coordinate pattern skew-symmetric", "3 3 2\n2 1\n3 2\n"),
        "market system": texts(
            kd.read_system,
            A=writers.matrix_market(-P, "ctmc"),
            B="%%MatrixMarket matrix array real general\n4 1\n1\n0\n0\n1\n",
            C="%%MatrixMarket matrix coordinate real general\n1 4 1\n1 2 1\n",
        ),
        "gzip": Sample({"m.gz": gzip.compress(writers.prism(P, "dtmc").encode(), mtime=0)}),
        "tar": Sample({"m.umb": writers.umb()}),
        "umb": Sample(writers.umb_members(), pack=writers.tar_of),
        "zip": Sample({"m.npz": sparse}),
        "sparse npz": unzipped(sparse),
        "dense npz": unzipped(written(lambda s: np.savez(s, P=P, p0=P[0], label_up=P[1]))),
        "mat": Sample({"m.mat": written(lambda s: scipy.io.savemat(s, system))}, kd.read_system),
        "aggregation": unzipped((FIXTURES / "aggregation_v1.npz").read_bytes(), load_and_ask),
        "reduced model": unzipped((FIXTURES / "reduced_v1.npz").read_bytes(), load_and_ask),
    }
    try:
        import openpyxl
    except ImportError:
        return found
    book = openpyxl.Workbook()
    for row in ([None, "rain", "sun"], ["rain", 0.1, 0.9], ["sun", 1, None]):
        book.active.append(row)
    return found | {"xlsx": unzipped(written(book.save))}


def mutate(content, generator):
    """Insert or overwrite pieces, replace words, and drop, repeat or cut off stretches."""
    for _ in range(generator.choice([1, 1, 2, 3])):
        piece = PIECES[generator.integers(len(PIECES))]
        at, how = generator.integers(len(content) + 1), generator.integers(6)
        words = list(re.finditer(rb"[\w.]+", content)) if how == 2 else None
        stop = at + generator.choice([1, 1, 5, 20, 10**6])
        if words:
            word = words[generator.integers(len(words))]
            content = content[: word.start()] + piece + content[word.end() :]
        elif how < 4:
            content = content[:at] + piece + content[at + len(piece) * (how > 0) :]
        else:
            content = content[:at] + content[at:stop] * (2 if how == 4 else 0) + content[stop:]
    return content


def outcome(sample, folder, seed=None):
    """Return "result" or "refusal" for one mutation, or for none. Any other outcome is raised."""
    parts = dict(sample.parts)
    if seed is not None:
        generator = np.random.default_rng(seed)
        name = list(parts)[generator.integers(len(parts))]
        parts[name] = mutate(parts[name], generator)
    files = {"m": sample.pack(**parts)} if sample.pack else parts
    for name, content in files.items():
        (folder / name).write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", kd.AccuracyWarning)
        try:
            sample.read(folder / next(iter(files)))
        except kd.InputError:
            return "refusal"
    return "result"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("names", nargs="*", help="the samples; by default, all")
    options, total = parser.parse_args(), Counter()
    for name, sample in samples().items():
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(options.count if name in (options.names or [name]) else 0):
                try:
                    total[outcome(sample, Path(folder), seed)] += 1
                except Exception as error:
                    total["fault"] += 1
                    print(f"{name}, seed {seed}: {type(error).__name__}: {error}"[:200], flush=True)
    print(", ".join(f"{total[kind]} {kind}s" for kind in ("result", "refusal", "fault")))
    return int(total["fault"] > 0)


if __name__ == "__main__":
    sys.exit(main())
