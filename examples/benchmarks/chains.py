"""What the benchmarks run on: the built-in chains, three of other kinds, and a grid matrix."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

import kryduce as kd


def on_grid(side, start, moves):
    """Build a chain of two counts below `side`, from moves (rate(x, y), dx, dy)."""
    x, y = np.divmod(np.arange(side**2), side)
    rates = sp.csr_array((side**2, side**2))
    for rate, dx, dy in moves:
        inside = np.flatnonzero(
            (np.minimum(x + dx, y + dy) >= 0) & (np.maximum(x + dx, y + dy) < side)
        )
        values = np.broadcast_to(rate(x, y), x.shape)[inside].astype(float)
        rates += sp.csr_array((values, (inside, inside + dx * side + dy)), shape=rates.shape)
    return kd.Chain(rates, kind="ctmc", initial=start[0] * side + start[1])


def tandem(side=150):
    """Two queues in a row under 90% load, starting empty."""
    return on_grid(
        side,
        (0, 0),
        [(lambda x, y: 0.9, 1, 0), (lambda x, y: 1.0, -1, 1), (lambda x, y: 1.0, 0, -1)],
    )


def toggle_switch(side=150):
    """Two genes that repress each other: a bistable chain."""
    moves = [
        (lambda x, y: 80 / (1 + (y / 25) ** 2), 1, 0),
        (lambda x, y: 80 / (1 + (x / 25) ** 2), 0, 1),
        (lambda x, y: x, -1, 0),
        (lambda x, y: y, 0, -1),
    ]
    return on_grid(side, (10, 0), moves)


def brusselator(side=200, volume=20):
    """A chemical oscillator."""
    moves = [
        (lambda x, y: volume, 1, 0),
        (lambda x, y: x * (x - 1) * y / volume**2, 1, -1),
        (lambda x, y: 2.5 * x, -1, 1),
        (lambda x, y: x, -1, 0),
    ]
    return on_grid(side, (volume, volume), moves)


def convection_diffusion(side, across=10.0, along=100.0):
    """Centred differences for u_xx + u_yy - across x u_x - along y u_y on the unit square."""
    spacing = 1 / (side + 1)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)) / spacing**2
    first = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(side, side))
    drift = sp.diags_array(np.arange(1.0, side + 1)) @ first
    return sp.csr_array(sp.kronsum(second - across * drift, second - along * drift))


def heat_system(side):
    """The heat equation on the unit square, driven on one inner square and observed on another."""
    points = np.linspace(0, 1, side + 2)[1:-1]
    inner = [1.0 * (abs(points - 0.5) <= half) for half in (0.3, 0.4)]
    driven, observed = (np.kron(mask, mask) for mask in inner)
    return convection_diffusion(side, 0, 0), driven[:, None], observed[None, :] / side


def named(word):
    """Return the short name and the chain for one of `CHAINS`, any "clusterN", or a file."""
    if word.startswith("cluster") and word[7:].isdecimal():
        return word, kd.models.cluster(int(word[7:]))
    return (word, CHAINS[word]()) if word in CHAINS else (Path(word).stem, kd.read_chain(word))


CHAINS = {
    "rsvp": kd.models.rsvp,
    "lotka": kd.models.lotka_volterra,
    "cluster20": kd.models.cluster,
    "gene": kd.models.gene_expression,
    "cluster64": lambda: kd.models.cluster(64),
    "tandem": tandem,
    "toggle": toggle_switch,
    "brusselator": brusselator,
}
