"""Control problems in which every optional field is present."""

import numpy as np

import jaxkf as kf

STATES, READINGS, INPUTS = 3, 2, 2


def random_fields(steps=None):
    """A model's fields as NumPy arrays. With `steps`, all but the prior have a time axis."""
    rng, lead = np.random.default_rng(0), () if steps is None else (steps,)
    n, m, k = STATES, READINGS, INPUTS
    shapes = dict(A=(n, n), B=(n, k), C=(m, n), D=(m, k), state_offset=(n,), obs_offset=(m,))
    fields = {name: 0.7 * rng.normal(size=lead + shape) for name, shape in shapes.items()}
    noise = _positive(rng, lead, n + m)
    fields |= dict(Q=noise[..., :n, :n], S=noise[..., :n, n:], R=noise[..., n:, n:])
    return fields | dict(m0=rng.normal(size=n), P0=_positive(rng, (), n))


def random_weights(steps=None):
    rng, n = np.random.default_rng(1), STATES
    joint = _positive(rng, () if steps is None else (steps,), n + INPUTS)
    running = dict(state=joint[..., :n, :n], cross=joint[..., :n, n:], input=joint[..., n:, n:])
    return running | dict(terminal=_positive(rng, (), n))


def per_step(fields):
    fixed = ("m0", "P0", "terminal")
    return {name: a if name in fixed else kf.PerStep(a) for name, a in fields.items()}


def _positive(rng, lead, size):
    root = rng.normal(size=(*lead, size, size + 2))
    return root @ root.mT / size
