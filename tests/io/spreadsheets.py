"""Saves small chains in the ways that people do, several at once, and reads them again.

Run it as ``python -m tests.io.spreadsheets COUNT``. Each file must give the clean file's chain.
"""

import argparse
import csv
import io
import random
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import kryduce as kd

NAMES = {
    "utf-8": ["good", "in repair", "Aa", "2+", "lost", "x"],
    "utf-8-sig": ["start", "中等", "end", "a,b", "two\nlines", "p"],
    "utf-16": ["20-29", "30-39", "40-49", "50-59", "60+", "<20"],
    "utf-16-le": ["S 1", "S 2", "S 3", "S 4", "S 5", "S 6"],
    "cp1252": ["né", "grêle", "größer", "½ full", "mort", "a;b"],
    "cp1251": ["новый", "старый", "ремонт", "брак", "склад", "утиль"],
    "shift_jis": ["表示", "ポンプ", "故障", "修理", "待機", "廃棄"],
}
SHAPES = ("named", "numbered", "top", "left", "bare", "edges", "bare edges", "numbered edges")
TITLES = ([["Transitions, second try"]], [["Model 7"], [], ["Year", 2020]], [["# by hand"], [""]])
NOTES = ([["Source: survey", 2020]], [[], ["All figures are provisional"]], [["* rounded"]])


def random_chain(rng):
    """Return a table's numbers, and the kind and the matrix that they stand for."""
    size = rng.choice([2, 4, 4, 5, 6, 3])
    if rng.random() < 0.6:
        cuts = np.sort([rng.sample(range(1, 400), size - 1) for _ in range(size)])
        matrix = np.diff(cuts, prepend=0, append=400) / 400
        return matrix * rng.choice([1, 100]), "dtmc", matrix
    rates = np.array(
        [[rng.choice([0.25, 1.5, 3.5, 1250.5]) for _ in range(size)] for _ in range(size)]
    )
    np.fill_diagonal(rates, 0)
    generator = rates - np.diag(rates.sum(axis=1))
    return rng.choice([rates, generator]), "ctmc", generator


def edge_rows(rng, shape, values, names):
    rows = [[names[i], names[j], values[i, j]] for i, j in np.argwhere(values)]
    if shape == "bare edges":
        return rows
    head = rng.choice([["from", "to", "value"], ["Source state", "TARGET_STATE", "Estimate"]])
    if rng.random() < 0.3:
        head, rows = [*head, "Remarks"], [[*row, rng.choice(["", "see p. 4"])] for row in rows]
    if rng.random() < 0.3:
        rows.append(["Total", "", values.sum()] + [""] * (len(head) - 3))
    order = rng.sample(range(len(head)), len(head))
    return [[row[column] for column in order] for row in [head, *rows]]


def square_rows(rng, shape, values, names):
    rows = [[rng.choice([x, x, "-"]) if x == 0 else x for x in row] for row in values]
    if shape == "bare":
        return [list(row) for row in values]
    if shape != "named":
        head = [[*(["state"] if shape == "numbered" else []), *names]] * (shape != "left")
        return head + [
            [name] * (shape != "top") + row for name, row in zip(names, rows, strict=True)
        ]
    rows = [[rng.choice(["", "from \\ to", "State"]), *names]] + [
        [name, *row] for name, row in zip(names, rows, strict=True)
    ]
    if rng.random() < 0.3:
        rows.append(["Sum", *values.sum(axis=0)])
    if rng.random() < 0.3:
        sums = ["TOTAL", *values.sum(axis=1), values.sum()]
        rows = [[*row, total] for row, total in zip(rows, sums, strict=False)]
    if rng.random() < 0.3:
        rows = [[*row, "checked" if place else "Who"] for place, row in enumerate(rows)]
    order = rng.sample(range(len(rows[0])), len(rows[0]))
    return [[row[column] for column in order] for row in rows] if rng.random() < 0.4 else rows


def decorated(rng, rows):
    """Add empty rows and columns, titles and notes."""
    if rng.random() < 0.3:
        at = rng.randrange(len(rows[0]) + 1)
        rows = [[*row[:at], "", *row[at:]] for row in rows]
    if rng.random() < 0.3:
        rows.insert(rng.randrange(len(rows)), [""] * len(rows[0]))
    if rng.random() < 0.4:
        rows = rng.choice(TITLES) + rows
    if rng.random() < 0.4:
        rows = rows + rng.choice(NOTES)
    return rows


def save(rng, rows, path, encoding, workbook):
    if workbook:
        import openpyxl

        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        return book.save(path)
    delimiter, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", ",,"])
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(
        text, delimiter=delimiter, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"])
    )
    width = rng.choice([0, max(map(len, rows))])
    for row in rows:
        cells = [f"{x:.10g}".replace(".", mark) if isinstance(x, float) else x for x in row]
        writer.writerow(cells + [""] * (width - len(cells)))
    return path.write_bytes(text.getvalue().encode(encoding))


def outcome(seed, folder, workbook=False):
    """Return "same", or what went wrong with this seed's file."""
    rng = random.Random(seed)
    values, kind, matrix = random_chain(rng)
    shape, encoding = rng.choice(SHAPES + ("named", "edges") * 2), rng.choice(list(NAMES))
    names = list(range(1, 7)) if "numbered" in shape else NAMES[encoding]
    names = names[: len(values)]
    rows = (edge_rows if "edges" in shape else square_rows)(rng, shape, values, names)
    save(rng, decorated(rng, rows), folder / "table", encoding, workbook)
    named = encoding if encoding in ("cp1251", "shift_jis") else None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            chain = kd.read_chain(folder / "table", encoding=named)
        except (kd.InputError, UserWarning) as error:
            return f"refused, {shape}: {str(error).partition(': ')[2] or error}"
    found = chain.names or list(map(str, names))
    if (chain.names is None) != (shape == "bare") or sorted(found) != sorted(map(str, names)):
        return f"misread, {shape}: the states are {chain.names}"
    order = [found.index(str(name)) for name in names]
    is_same = np.allclose(chain.matrix.toarray()[np.ix_(order, order)], matrix, rtol=1e-9, atol=0)
    return "same" if is_same and chain.kind == kind else f"misread, {shape}: other numbers"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, help="of text files; a tenth as many are workbooks")
    count, total = parser.parse_args().count, Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count + count // 10):
            found = outcome(seed, Path(folder), workbook=seed >= count)
            total[found.partition(",")[0]] += 1
            if found != "same":
                print(f"seed {seed}: {found}"[:200])
    print(", ".join(f"{total[kind]} {kind}" for kind in ("same", "refused", "misread")))
    return int(total["misread"] > 0)


if __name__ == "__main__":
    sys.exit(main())
