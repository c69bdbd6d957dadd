"""Models whose likelihood is a random composition of operations over mixed dtypes."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.ifelse import ifelse

DTYPES = ["bool", "int8", "uint8", "int32", "int64", "float32", "float64"]
MATRIX = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 1.5]])


def _real(x):
    return x.astype("float64")


def _count(x):
    return x if x.dtype != "bool" else x.astype("int8")


def _small(x):
    """Within the range of every dtype, since casting other values is undefined in C."""
    return pt.clip(abs(_real(x)), 0.0, 100.0)


def _covariance(x):
    return MATRIX + pt.diag(_small(x))


def _index(x):
    return (x > 0).astype("int64") + (x > 1)


# Each maps vectors of three values to another, given a Generator for its own choices.
def _recursion(rng, x, y, z):
    """A Scan with a sequence, one or two taps, and an output that is not fed back."""

    def step(shock, *rest):
        *taps, gain = rest
        return pt.tanh(gain[0]) * taps[0] + pt.sin(taps[-1]) + shock, pt.cos(shock * taps[-1])

    start = {"initial": y[:2], "taps": [-2, -1]} if rng.random() < 0.5 else y[0]
    states, records = pytensor.scan(step, [x], [start, None], [z], return_updates=False)
    return states + records


BATCHED = {
    "add": lambda r, x, y, z: pt.add(x, y, z),
    "add two": lambda r, x, y, z: x + y,
    "subtract": lambda r, x, y, z: _count(x) - y,
    "multiply": lambda r, x, y, z: pt.mul(x, y, z),
    "divide": lambda r, x, y, z: x / (1 + abs(_real(y))),
    "floor divide": lambda r, x, y, z: _count(x) // np.int8(3),
    "remainder": lambda r, x, y, z: _count(x) % np.int8(3),
    "power": lambda r, x, y, z: _count(x) ** int(r.integers(2, 4)),
    "real power": lambda r, x, y, z: (1 + _small(x)) ** pt.tanh(_real(y)),
    "negate": lambda r, x, y, z: -_count(x),
    "abs": lambda r, x, y, z: abs(x),
    "sign": lambda r, x, y, z: pt.sign(_count(x)),
    "floor": lambda r, x, y, z: pt.floor(_real(x) + 0.123),
    "round": lambda r, x, y, z: pt.round(_real(x) + 0.123),
    "cast": lambda r, x, y, z: (_small(x) + 0.123).astype(r.choice(DTYPES)),
    "narrow": lambda r, x, y, z: (_index(x) * 60).astype(r.choice(["int8", "uint8"])),
    "compare": lambda r, x, y, z: x > _real(y) + 0.123,
    "equal": lambda r, x, y, z: pt.eq(_index(x), _index(y)),
    "logic": lambda r, x, y, z: ((x > 0.1) & (y < 0.9)) | ~(z > 0.4),
    "bits": lambda r, x, y, z: _index(x) ^ _index(y),
    "switch": lambda r, x, y, z: pt.switch(x > 0.1, y, z),
    "clip": lambda r, x, y, z: pt.clip(_real(x), _real(y), _real(z)),
    "maximum": lambda r, x, y, z: pt.maximum(x, y),
    "sine": lambda r, x, y, z: pt.sin(_small(x)),
    "tanh": lambda r, x, y, z: pt.tanh(x * np.float32(1)),
    "erf": lambda r, x, y, z: pt.erf(_real(x)),
    "log gamma": lambda r, x, y, z: pt.gammaln(1 + _small(x)),
    "log sigmoid": lambda r, x, y, z: pt.log(pt.sigmoid(_real(x))),
    "log one minus sigmoid": lambda r, x, y, z: pt.log(1 - pt.sigmoid(_real(x))),
    "log one plus exp": lambda r, x, y, z: pt.log(1 + pt.exp(_real(x))),
    "log erfc": lambda r, x, y, z: pt.log(pt.erfc(_small(x))),
    "log softmax": lambda r, x, y, z: pt.log(pt.special.softmax(_real(x), axis=-1)),
    "logsumexp": lambda r, x, y, z: pm.math.logsumexp(_real(x)) + y,
    "logaddexp": lambda r, x, y, z: pt.logaddexp(_real(x), _real(y)),
    "sum": lambda r, x, y, z: x.sum() + y,
    "mean": lambda r, x, y, z: pt.stack([x, y]).mean(axis=0),
    "product": lambda r, x, y, z: pt.stack([x, y]).prod(axis=0),
    "max": lambda r, x, y, z: pt.stack([x, y, z]).max(axis=int(r.integers(2))),
    "any": lambda r, x, y, z: pt.stack([x > 0.1, y > 0.1]).any(axis=0),
    "argmax": lambda r, x, y, z: pt.argmax(_real(x) + np.array([0, 0.011, 0.023])) + y,
    "cumsum": lambda r, x, y, z: pt.cumsum(x + pt.zeros(3, "int64")),
    "take": lambda r, x, y, z: x[r.integers(3, size=3)],
    "reverse": lambda r, x, y, z: x[::-1],
    "join": lambda r, x, y, z: pt.concatenate([x[:1], y[1:]]),
    "stack": lambda r, x, y, z: pt.stack([x[2], y[0], z[1]]),
    "set": lambda r, x, y, z: x[1:].set(x[:2]),
    "increment": lambda r, x, y, z: _count(x)[r.integers(3, size=3)].inc(_count(x)),
    "reshape": lambda r, x, y, z: pt.outer(_real(x), y).reshape((9,))[::4],
    "dot": lambda r, x, y, z: MATRIX @ x,
    "inner": lambda r, x, y, z: pt.dot(_real(x), y) * z,
    "cholesky": lambda r, x, y, z: pt.linalg.cholesky(_covariance(x)) @ _real(y),
    "solve": lambda r, x, y, z: pt.linalg.solve(_covariance(x), _real(y)),
    "log determinant": lambda r, x, y, z: pt.log(pt.linalg.det(_covariance(x))) + y,
    "count in mask": lambda r, x, y, z: x[y > 0.1].size + z,
    "gather": lambda r, x, y, z: x[_index(y)],
    "gather columns": lambda r, x, y, z: pt.outer(_real(x), z)[:, _index(y) - 3].sum(axis=0),
    "scatter": lambda r, x, y, z: _real(x)[_index(y)].inc(_real(z)),
    "sort": lambda r, x, y, z: pt.sort(_real(x)),
    "recursion": lambda r, x, y, z: _recursion(r, _real(x), _real(y), _real(z)),
}
# These may run in a loop.
OTHERS = {
    "sum in mask": lambda r, x, y, z: x[y > 0.1].sum() + z,
    "length of range": lambda r, x, y, z: pt.arange(_index(x).sum()).sum() + y,
    "ifelse": lambda r, x, y, z: ifelse(x[0] > 0.1, _real(y), _real(z)),
    "checked": lambda r, x, y, z: pt.as_tensor(np.arange(2.0))[_index(x) * (y > 20)] + z,
}
OPERATIONS = BATCHED | OTHERS
VARIABLES = [
    lambda: pm.Normal("real", shape=3),
    lambda: pm.Flat("flat", shape=3),
    lambda: pm.Exponential("positive", 1.0, shape=3),
    lambda: pm.Uniform("share", shape=3),
    lambda: pm.Bernoulli("flag", 0.4, shape=3),
]


@dataclass
class RandomGraph:
    model: pm.Model
    operations: list

    @property
    def needs_no_loop(self):
        return all(name in BATCHED for name in self.operations)


def build(seed):
    """A negative `gate` makes the model invalid."""
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        gate = pm.Normal("gate", 1.0)
        pool = [VARIABLES[i]() for i in rng.choice(len(VARIABLES), 2, replace=False)]
        for i, dtype in enumerate(rng.choice(DTYPES, 3)):
            data = rng.uniform(0, rng.choice([3, 120]), 3).astype(dtype)
            pool.append(pm.Data(f"data{i}", data) if rng.random() < 0.5 else pt.as_tensor(data))
        names = [str(name) for name in rng.choice(list(OPERATIONS), rng.integers(2, 8))]
        latest = pool[rng.integers(2)]
        for name in names:
            others = [pool[i] for i in rng.integers(len(pool), size=2)]
            first, *rest = [latest, *others] if rng.random() < 0.8 else [others[0], latest, latest]
            latest = pt.specify_shape(OPERATIONS[name](rng, first, *rest), (3,))
            pool.append(latest)
        # Both this and the last value, in case the last operation ignores the one before.
        pm.Normal("y", _real(latest) + _real(pool[-2]), gate, observed=rng.normal(size=3))
    return RandomGraph(model, names)
