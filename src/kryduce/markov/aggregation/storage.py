"""An aggregation's chain and projection as plain arrays, and back."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from kryduce import checks
from kryduce.archive import Archive, require_shape
from kryduce.backends import Backend
from kryduce.dense.powers import Powers
from kryduce.errors import InputError
from kryduce.markov.aggregation.error_bound import Certificate, Defects
from kryduce.markov.aggregation.growth import checked_stride
from kryduce.markov.aggregation.mixing import Mixing, Rotation
from kryduce.markov.aggregation.projection import Projection
from kryduce.markov.chains.chain import Chain
from kryduce.markov.uniformization.uniformized_chain import UniformizedChain


def pack(
    chain: Chain, projection: Projection, mixing: Mixing | None, header: dict[str, Any]
) -> Archive:
    """Return the archive of a model. The chain goes along, since the phases need its matrix."""
    if chain.is_operator:
        raise InputError("a chain given as an operator cannot be saved; aggregate its matrix")
    to_host, certificate = projection.backend.to_host, projection.certificate
    header = header | {
        "time": chain.kind,
        "leaky": chain.leaky,
        "rate": chain.rate,
        "labels": list(chain.labels),
        "rewards": list(chain.rewards),
        "names": chain.names,
        "variables": list(chain.variables),
        "on_transitions": sorted(chain._on_transitions),
        "stride": projection.stride,
        "depth": certificate.depth,
        "certified_steps": certificate.steps,
    }
    arrays = {
        "H": to_host(projection.powers.square(0)),
        "Q": to_host(projection.basis.matrix()),
        "pi0": to_host(projection.start),
        "leak": to_host(certificate.residual_norm),
        "norms": to_host(certificate.norms()),
        "data": chain.matrix.data,
        "indices": chain.matrix.indices,
        "indptr": chain.matrix.indptr,
        "labels": np.array(list(chain.labels.values()), bool).reshape(-1, chain.states),
        "rewards": np.array(list(chain.rewards.values()), float).reshape(-1, chain.states),
    }
    if certificate.dropped is not None:
        arrays["dropped"] = to_host(certificate.dropped)
    if chain.initial is not None:
        arrays["initial"] = chain.initial
    if chain.self_loops is not None:
        arrays["self_loops"] = chain.self_loops
    arrays |= {f"variable{place}": values for place, values in enumerate(chain.variables.values())}
    if mixing:
        header["mixing"] = mixing.time, mixing.gap
        arrays["stationary"] = to_host(mixing.stationary)
        arrays |= mixing.rotation._asdict() if mixing.rotation else {}
    return Archive("aggregation", header, arrays)


def unpack_chain(archive: Archive) -> Chain:
    """Return the stored chain, bit for bit."""
    header, arrays = archive.header, archive.arrays
    states = arrays["indptr"].size - 1
    matrix = sp.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), (states, states))
    chain = Chain(
        matrix,
        kind=header["time"],
        initial=arrays.get("initial"),
        labels=dict(zip(header["labels"], arrays["labels"], strict=True)),
        rewards=dict(zip(header["rewards"], arrays["rewards"], strict=True)),
        leaky=header["leaky"],
        rate=header["rate"],
        names=header["names"],
        variables={
            name: arrays[f"variable{place}"]
            for place, name in enumerate(header.get("variables", ()))
        },
    )
    # Checking repairs rounded rows once more, which could move last digits.
    if not abs(chain.matrix - matrix).max() <= 1e-12 * abs(matrix).max():
        raise ValueError("the matrix is not as it was saved")
    chain.matrix = matrix.astype(np.float64)
    chain._on_transitions = frozenset(header.get("on_transitions", ()))
    if "self_loops" in arrays:
        chain.self_loops = require_shape(archive, "self_loops", (states,))
    return chain


def unpack_mixing(archive: Archive, backend: Backend) -> Mixing | None:
    """Return the stored answers for all time, if there are any."""
    if "mixing" not in archive.header:
        return None
    time, gap = archive.header["mixing"]
    for number in (time, gap):
        checks.positive_number("mixing", number, or_zero=True)
    states, rotation = archive.arrays["indptr"].size - 1, None
    if "multiples" in archive.arrays:
        count = archive.arrays["multiples"].size
        sizes = zip(Rotation._fields, (states, count, count, count), strict=True)
        rotation = Rotation(*(require_shape(archive, name, (size,)) for name, size in sizes))
        rotation.mean(1, 1), rotation.mean(0, 2)  # damaged indices fail here, not in a query
    stationary = backend.to_device(require_shape(archive, "stationary", (states,)))
    return Mixing(backend, time, gap, stationary, rotation)


def unpack_projection(archive: Archive, uniformized: UniformizedChain) -> Projection:
    """Return the stored projection on the back end of `uniformized`."""
    header, backend, stepper = archive.header, uniformized.backend, uniformized.forward
    size = archive.arrays["pi0"].size
    shapes = {
        "H": (size, size),
        "Q": (size, stepper.length),
        "pi0": (size,),
        "leak": (),
        "norms": (size,),
    }
    small, rows, start, residual_norm, norms = (
        backend.to_device(np.asarray(require_shape(archive, name, shape), order="C"))
        for name, shape in shapes.items()
    )
    stride = checked_stride(header["stride"])
    steps = checks.whole_number("steps", header["certified_steps"], 0)
    basis, powers = stepper.basis(), Powers(backend.xp, small)
    basis.adopt(rows)
    # The back end that built the model did nearly all the rounding, so its depth stays.
    depth = checks.whole_number("depth", header["depth"], 0)
    dropped = None
    if "dropped" in archive.arrays:
        dropped = backend.to_device(np.abs(require_shape(archive, "dropped", (size,))))
    defects = Defects(residual_norm, lambda: norms, dropped)
    certificate = Certificate(backend, powers, start, defects, stride, depth, steps)
    return Projection(stepper, basis, stride, powers, start, certificate)
