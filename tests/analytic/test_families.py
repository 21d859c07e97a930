import numpy as np
import pytest

from nudge_scheduler.analytic.families import distribution
from nudge_scheduler.errors import InputError

SQUARED_VARIATION = {
    "exp": 1,
    "hyperexp": 3,
    "bounded_lomax": 0.8875,
    "uniform": 1 / 3,
    "beta": 1 / 5,
    "mixed_uniform": 10 / 3,
    "chi_squared": 2,
    "inverse_gaussian": 2,
    "triangular": 1 / 2,
    "erlang": 1 / 3,
    "deterministic": 0,
    "gamma": 1 / 2,
    "lognormal": np.e - 1,
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "variation"), SQUARED_VARIATION.items())
def test_each_family_has_the_papers_shape_at_any_mean(name, variation):
    assert distribution(name).mean == pytest.approx(1)
    sizes = distribution(f"{name}:mean=50ms").sample(np.random.default_rng(1), 1_000_000)
    assert sizes.mean() == pytest.approx(0.05, rel=0.01)
    assert sizes.var() / 0.05**2 == pytest.approx(variation, rel=0.03, abs=1e-9)


def test_pareto_has_its_tail():
    sizes = distribution("pareto:shape=2,mean=2").sample(np.random.default_rng(1), 1_000_000)
    assert sizes.min() >= 1
    assert (sizes > 10).mean() == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("exponentail", "did you mean exponential"),
        ("exp:rate=2", "'rate=2' is not NAME=VALUE, with a name from: mean"),
        ("exp:mean=0", "mean must be above 0"),
        ("exp:mean=-1", "not a duration"),
        ("uniform:low=3,high=2", "low must be less than high"),
        ("hyperexp:p=1.5", "p must be between 0 and 1"),
        ("pareto:shape=1", "mean is infinite"),
    ],
)
def test_a_bad_spec_is_explained(spec, message):
    with pytest.raises(InputError, match=message):
        distribution(spec)
