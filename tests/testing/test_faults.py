import jax
import pytest

from mcjax.testing import assert_invariant, assert_reversible
from tests.testing.faults import FAULTS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("fault", FAULTS)
def test_the_defaults_catch_the_fault(key, fault):
    with pytest.raises(AssertionError, match="Failed the"):
        assert_invariant(key, *fault(broken=True))
        assert_reversible(key, *fault(broken=True))


@pytest.mark.long
@pytest.mark.parametrize("assertion", [assert_invariant, assert_reversible])
def test_the_defaults_pass_every_repaired_twin(key, assertion):
    # The twins run side by side, as one model, so that they compile together.
    def together(functions):
        def each(key, *states):
            keys = jax.random.split(key, len(functions))
            return [f(key, *own) for f, key, *own in zip(functions, keys, *states, strict=True)]

        return each

    twins = [fault(broken=False) for fault in FAULTS]
    report = assertion(key, *map(together, zip(*twins, strict=True)))
    assert report.passed and not report.warnings and not report.unmoved
