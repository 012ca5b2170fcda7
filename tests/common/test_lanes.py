"""Batching with chains last gives what plain `jax.vmap` gives, on generated programs.

A program is a list of operations, each with a seed that picks its operands, axes and shapes. The
values are small whole numbers, which sum exactly in any order, so results must be equal.
"""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax

from mcjax.common import lanes
from mcjax.common.lanes import Traced, chains_last

#: The batch is as long as some other axes, so that a confusion of axes is not merely a shape error.
CHAINS = 3
DTYPES = (jnp.float32, jnp.int32, jnp.bool_, jnp.int8, jnp.float16)


class Operands(random.Random):
    """Random choices among the values that a program has so far."""

    def __init__(self, seed, values):
        super().__init__(seed)
        self.values = values

    def array(self, rank=0):
        """A value that has at least this many axes."""
        return self.choice([value for value in self.values if value.ndim >= rank])

    def with_axis(self):
        x = self.array(1)
        return x, self.randrange(x.ndim)

    def shaped(self, shape, dtype=None):
        """A value that is repeated or cut to a shape, and clipped so that products stay exact."""
        x = self.array()
        x = x if x.shape == shape else jnp.resize(x, shape)
        return jnp.clip(x, -3, 3).astype(dtype or x.dtype)

    def lengths(self, count):
        return tuple(self.randint(1, 3) for _ in range(count))

    def order(self, x):
        return self.sample(range(x.ndim), x.ndim)


def broadcast(pick):
    x = pick.array()
    kept = sorted(pick.sample(range(x.ndim + 1), x.ndim))
    shape = list(pick.lengths(x.ndim + 1))
    for axis, length in zip(kept, x.shape, strict=True):
        shape[axis] = shape[axis] if length == 1 else length
    return lax.broadcast_in_dim(x, shape, kept)


def concatenate(pick):
    x, axis = pick.with_axis()
    shape = (*x.shape[:axis], pick.randint(0, 2), *x.shape[axis + 1 :])
    return lax.concatenate([x, pick.shaped(shape, x.dtype)], axis)


def stack(pick):
    x = pick.array()
    return jnp.stack([x, pick.shaped(x.shape)], pick.randint(-1, x.ndim))


def unstack(pick):
    x, axis = pick.with_axis()
    return pick.choice(jnp.unstack(x, axis=axis))


def dot(pick):
    """Anything times a vector, which has a rule, or times a matrix."""
    left = pick.lengths(pick.randint(1, 3))
    right = (left[-1], *pick.lengths(pick.choice([0, 0, 1])))
    return jnp.dot(pick.shaped(left), pick.shaped(right))


def typed_dot(pick):
    """A product of booleans, or one that would overflow in its operands' type."""
    dtype, scale, result = pick.choice(
        [(jnp.bool_, 1, None), (jnp.int8, 40, jnp.int32), (jnp.float16, 256, jnp.float32)]
    )
    left, right = ((scale * pick.shaped(s, jnp.int32)).astype(dtype) for s in ((2, 3), (3,)))
    return jnp.dot(left, right, preferred_element_type=result) % 7


def contraction(pick):
    formula = pick.choice(["ij,i->j", "ij,ij->i", "ij,kj->ki", "i,j->ij"])
    shapes = [(3,) * len(axes) for axes in formula.partition("->")[0].split(",")]
    return jnp.einsum(formula, *(pick.shaped(shape, jnp.float32) for shape in shapes))


def reduction(*functions):
    def apply(pick):
        x = pick.array(1)
        axes = tuple(pick.order(x)[: pick.randint(1, x.ndim)])
        return pick.choice(functions)(x, axes)

    return apply


def reshape(pick):
    x = pick.array()
    shape = [x.shape[axis] for axis in pick.order(x)]
    return lax.reshape(x, pick.choice([(*shape, 1), (x.size,)]), pick.choice([None, pick.order(x)]))


def transpose(pick):
    x = pick.array(2)
    return x.transpose(pick.order(x))


def slices(pick):
    x, axis = pick.with_axis()
    part = pick.choice([slice(None, None, -1), slice(None, None, 2), slice(-1, None), 0])
    return x[(slice(None),) * axis + (part,)]


def gather(pick):
    x, axis = pick.with_axis()
    indices = pick.shaped(pick.lengths(pick.randint(0, 1)), jnp.int32)
    return jnp.take(x, indices, axis, mode="wrap")


def scatter(pick):
    x = pick.array(1)
    return x.at[pick.shaped((), jnp.int32)].set(pick.shaped(x.shape[1:], x.dtype))


def where(pick):
    x = pick.array()
    return jnp.where(pick.shaped(x.shape[1:]) > 0, x, pick.shaped(x.shape))


def elementwise(pick):
    x = pick.array()
    combine = pick.choice([jnp.add, jnp.minimum, jnp.less, jnp.logical_xor])
    return combine(x, pick.choice([2, pick.shaped(x.shape[1:])]))


def nested_jit(pick):
    x, closed_over = pick.array(), pick.shaped(())
    inner = jax.jit(lambda y: (jnp.stack([y, y], -1) * np.int32([1, 2]), 1))
    return jax.jit(lambda y: inner(y)[0] + closed_over + inner(y)[1])(x)


@jax.custom_jvp
def doubled(x):
    return jnp.stack([x, 2 * x])


doubled.defjvp(lambda primals, tangents: (doubled(*primals), doubled(*tangents)))


def control_flow(pick):
    x = pick.shaped((3, 2), jnp.float32)
    if pick.random() < 0.5:
        return lax.cond(pick.shaped(()) > 0, jnp.flip, jnp.negative, x)
    return lax.scan(lambda total, row: (total + row, total), jnp.zeros(2), x)[1]


def random_integers(pick):
    keys = jax.random.split(jax.random.key(pick.shaped((), jnp.int32)))
    return jax.random.bits(jnp.stack([keys, keys]).reshape(-1)[1], (2,), jnp.uint8) % 4


#: By the name of the primitive, where `lanes` has a rule for it.
OPERATIONS = {
    "broadcast_in_dim": broadcast,
    "concatenate": concatenate,
    "dot_general": dot,
    "reduce_max": reduction(jnp.max),
    "reduce_min": reduction(jnp.min),
    "reduce_sum": reduction(jnp.sum),
    "reshape": reshape,
    "squeeze": lambda pick: pick.array(1)[:1].squeeze(0),
    "stack": stack,
    "unstack": unstack,
    "typed dot": typed_dot,
    "contraction": contraction,
    "other reductions": reduction(jnp.any, jnp.all, lambda x, axes: jnp.argmax(x, axes[0])),
    "long sum": lambda pick: pick.shaped((5, 13)).sum(),
    "transpose": transpose,
    "slice": lambda pick: lax.slice_in_dim(pick.array(1), 0, None, 2),
    "slices": slices,
    "gather": gather,
    "scatter": scatter,
    "where": where,
    "elementwise": elementwise,
    "conversion": lambda pick: jnp.clip(pick.array(), -3, 3).astype(pick.choice(DTYPES)),
    "constant": lambda pick: jnp.asarray(np.arange(6.0).reshape(pick.choice([(2, 3), (6,)]))),
    "nested jit": nested_jit,
    "custom_jvp": lambda pick: doubled(jax.nn.relu(pick.shaped((2,), jnp.float32))),
    "inner vmap": lambda pick: jax.vmap(doubled, -1, pick.randint(0, 1))(pick.array(1)),
    "control flow": control_flow,
    "random": random_integers,
}
SEEDS = st.integers(0, 2**16)
PROGRAMS = st.lists(st.tuples(st.sampled_from(list(OPERATIONS)), SEEDS), min_size=3, max_size=8)
#: Each example compiles a program, so shrinking one would be slow. Raise the count to explore.
FEW = settings(max_examples=12, phases=[Phase.generate])


def run(program, *arguments):
    """Every value that the program makes, and two outputs that are the same for all chains."""
    values = jax.tree.leaves(arguments)
    given = len(values)
    for name, seed in program:
        values.append(OPERATIONS[name](Operands(seed, values)))
    return {"made": values[given:], "unbatched": (1.5, jnp.arange(2))}


def inputs(*batch):
    """A pytree of floats, integers and booleans."""
    rng = np.random.default_rng(len(batch))
    draw = lambda dtype, *shape: rng.integers(-3, 4, (*batch, *shape)).astype(dtype)
    floats = (draw(np.float32), draw(np.float32, 3), draw(np.float32, 2, 1, 3))
    return {"floats": floats, "integers": draw(np.int32, 3, 3), "truths": draw(np.int32, 2) > 0}


def compiled(function, *arguments):
    """Compiling takes most of the time here, and these options cut it to about a sixth."""
    lowered = jax.jit(function).lower(*arguments)
    hasty = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    try:
        return lowered.compile(hasty)
    except jax.errors.JaxRuntimeError:  # Another version of XLA may lack one of them.
        return lowered.compile()


def assert_same(compute, *arguments):
    """`compute` gives pairs of pytrees, which must be equal in shape, type and value."""
    for actual, expected in compiled(compute, *arguments)(*arguments):
        assert jax.tree.structure(actual) == jax.tree.structure(expected)
        for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
            np.testing.assert_array_equal(a, b, strict=True)


def first_chain(tree):
    return jax.tree.map(lambda array: array[0], tree)


def check_traced(program):
    """With a shared argument, and a value in the closure that differs between chains."""

    def compute(own, shared, hidden):
        one, closed_over = first_chain((own, hidden))
        traced = Traced(lambda x, s: run(program, x, s, closed_over), (one, shared))
        varying = [hidden] * len(traced.varying)
        expected = jax.vmap(lambda x, h: run(program, x, shared, h), out_axes=-1)(own, hidden)
        last = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), (varying, own))
        alone = jax.tree.map(lambda array: array[..., 0], expected)
        return [
            (traced.on_lanes(*last, shared), expected),
            (traced.on_one(first_chain(varying), one, shared), alone),
            (traced.replay(one, shared), alone),
        ]

    assert_same(compute, inputs(CHAINS), np.float32([2, -1]), np.float32([[1, 0], [3, -2], [0, 2]]))


def check_chains_last(program):
    """Under two `vmap`s, the inner of which leaves part of the argument unbatched."""
    plain = lambda x: run(program, x)
    axes = {"floats": (0, 0, 0), "integers": None, "truths": 0}
    twice = lambda function: jax.vmap(jax.vmap(function, (axes,)))
    own = {**inputs(2, CHAINS), "integers": inputs(2)["integers"]}
    assert_same(lambda x: [(twice(lambda y: chains_last(plain, y))(x), twice(plain)(x))], own)


@pytest.mark.parametrize("start", range(3))
def test_every_operation(start):
    check_traced([(name, seed) for seed, name in enumerate(OPERATIONS)][start::3])


def test_products_of_booleans_and_narrow_types():
    check_chains_last([("typed dot", seed) for seed in (0, 1, 5)])


@FEW
@given(PROGRAMS)
def test_traced_agrees_with_vmap(program):
    check_traced(program)


@FEW
@given(PROGRAMS)
def test_chains_last_agrees_with_vmap(program):
    check_chains_last(program)


@pytest.mark.parametrize("name", lanes._RULES)
def test_a_rule_that_mixes_up_the_chains_is_caught(name, monkeypatch):
    if name in ("stack", "unstack") and not hasattr(lax, f"{name}_p"):
        pytest.skip(f"This JAX has no {name} operation.")
    rule = lanes._RULES[name]

    def wrong(*arguments):
        return (outputs := rule(*arguments)) and [jnp.roll(array, 1, -1) for array in outputs]

    monkeypatch.setitem(lanes._RULES, name, wrong)
    with pytest.raises(AssertionError, match="Mismatched elements"):
        check_chains_last([(name, seed) for seed in range(3)])
