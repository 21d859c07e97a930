"""The named size distributions of `--dist`. The defaults are the paper's, with a mean of 1."""

import difflib
import inspect
import math
from collections.abc import Callable

import numpy as np

from nudge_scheduler.analytic.distributions import Continuous, Distribution, Empirical, Floats
from nudge_scheduler.errors import InputError
from nudge_scheduler.units import parse_duration


def _require(condition: bool, requirement: str) -> None:
    if not condition:
        raise InputError(requirement)


def _mixture(p: float, first: Continuous, second: Continuous) -> Continuous:
    _require(0 < p < 1, "p must be between 0 and 1")

    def sample(rng: np.random.Generator, count: int) -> Floats:
        return np.where(rng.random(count) < p, first.sample(rng, count), second.sample(rng, count))

    def part(branch: Continuous, share: float, x: Floats) -> Floats:
        return np.where(x <= branch.breaks[-1], branch.log_density(x) + math.log(share), -np.inf)

    return Continuous(
        p * first.mean + (1 - p) * second.mean,
        sample,
        lambda x: np.logaddexp(part(first, p, x), part(second, 1 - p, x)),
        tuple(sorted({*first.breaks, *second.breaks})),
        min(first.decay, second.decay),
    )


def gamma(shape: float = 2, mean: float = 1) -> Continuous:
    rate = shape / mean
    constant = shape * math.log(rate) - math.lgamma(shape)
    return Continuous(
        mean,
        lambda rng, count: rng.gamma(shape, 1 / rate, count),
        lambda x: constant + (shape - 1) * np.log(x) - rate * x,
        (0, math.inf),
        rate,
    )


def exponential(mean: float = 1) -> Continuous:
    return gamma(1, mean)


def erlang(k: float = 3, mean: float = 1) -> Continuous:
    _require(k == int(k), "k must be a whole number")
    return gamma(k, mean)


def chi_squared(df: float = 1) -> Continuous:
    return gamma(df / 2, df)


def hyperexponential(p: float = 0.8, mean1: float = 0.5, mean2: float = 3) -> Continuous:
    return _mixture(p, exponential(mean1), exponential(mean2))


def uniform(low: float = 0, high: float = 2) -> Continuous:
    _require(low < high, "low must be less than high")
    return Continuous(
        (low + high) / 2,
        lambda rng, count: rng.uniform(low, high, count),
        lambda x: np.full_like(x, -math.log(high - low)),
        (low, high),
    )


def mixed_uniform(p: float = 0.9, high1: float = 1, high2: float = 11) -> Continuous:
    return _mixture(p, uniform(0, high1), uniform(0, high2))


def bounded_lomax(scale: float = 2, shape: float = 2, high: float = 4) -> Continuous:
    reach = math.log1p(high / scale)
    kept = -math.expm1(-shape * reach)
    area = reach if shape == 1 else math.expm1((1 - shape) * reach) / (1 - shape)
    return Continuous(
        (scale * area - high * (1 - kept)) / kept,
        lambda rng, count: scale * ((1 - kept * rng.random(count)) ** (-1 / shape) - 1),
        lambda x: math.log(shape / scale / kept) - (shape + 1) * np.log1p(x / scale),
        (0, high),
    )


def beta(a: float = 2, b: float = 2, high: float = 2) -> Continuous:
    constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return Continuous(
        a / (a + b),
        lambda rng, count: rng.beta(a, b, count),
        lambda x: constant + (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
        (0, 1),
    ).scaled(high)


def inverse_gaussian(mean: float = 1, shape: float | None = None) -> Continuous:
    shape = shape or mean / 2
    decay = shape / (2 * mean**2)
    constant = math.log(shape / (2 * math.pi)) / 2
    return Continuous(
        mean,
        lambda rng, count: rng.wald(mean, shape, count),
        lambda x: constant - 1.5 * np.log(x) - decay * (x - mean) ** 2 / x,
        (0, math.inf),
        decay,
    )


def triangular(low: float = 0, mode: float | None = None, high: float = 3) -> Continuous:
    peak = low if mode is None else mode
    _require(low <= peak <= high and low < high, "low, mode and high must be in that order")
    corners = sorted({low, peak, high})
    heights = [2 / (high - low) * (corner == peak) for corner in corners]
    return Continuous(
        (low + peak + high) / 3,
        lambda rng, count: rng.triangular(low, peak, high, count),
        lambda x: np.log(np.interp(x, corners, heights)),
        tuple(corners),
    )


def lognormal(mean: float = 1, sigma: float = 1) -> Continuous:
    mu = math.log(mean) - sigma**2 / 2
    constant = -math.log(sigma * math.sqrt(2 * math.pi))
    return Continuous(
        mean,
        lambda rng, count: rng.lognormal(mu, sigma, count),
        lambda x: constant - np.log(x) - (np.log(x) - mu) ** 2 / (2 * sigma**2),
        (0, math.inf),
        decay=0,
    )


def pareto(shape: float = 2.5, mean: float = 1) -> Continuous:
    _require(shape > 1, "shape must be over 1, or the mean is infinite")
    low = mean * (shape - 1) / shape
    return Continuous(
        mean,
        lambda rng, count: low * (1 + rng.pareto(shape, count)),
        lambda x: math.log(shape / low) - (shape + 1) * np.log(x / low),
        (low, math.inf),
        decay=0,
    )


def deterministic(mean: float = 1) -> Empirical:
    return Empirical([mean])


PAPER = (
    exponential,
    hyperexponential,
    bounded_lomax,
    uniform,
    beta,
    mixed_uniform,
    chi_squared,
    inverse_gaussian,
    triangular,
    erlang,
)
FAMILIES: dict[str, Callable[..., Distribution]] = {
    family.__name__: family for family in (*PAPER, deterministic, gamma, lognormal, pareto)
}
_ABBREVIATIONS = {"exp": "exponential", "hyperexp": "hyperexponential", "det": "deterministic"}
_MAY_BE_ZERO = ("low", "mode")


def distribution(spec: str) -> Distribution:
    """Build a distribution from a spec such as `exp:mean=50ms`.

    Every family accepts `mean`, which sets its scale.
    """
    name, _, arguments = spec.strip().lower().partition(":")
    family = FAMILIES.get(_ABBREVIATIONS.get(name, name).replace("-", "_"))
    if family is None:
        near = difflib.get_close_matches(name, FAMILIES, n=1)
        advice = f"did you mean {near[0]}?" if near else f"there are {', '.join(FAMILIES)}"
        raise InputError(f"--dist: there is no distribution {name!r}; {advice}")
    own = inspect.signature(family).parameters
    try:
        values = _parameters(arguments, list(dict.fromkeys([*own, "mean"])))
        mean = None if "mean" in own else values.pop("mean", None)
        sizes = family(**values)
        return sizes if mean is None else sizes.scaled(mean / sizes.mean)
    except InputError as error:
        raise InputError(f"--dist {name}: {error}") from None


def _parameters(arguments: str, known: list[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for argument in filter(str.strip, arguments.split(",")):
        key, equals, text = (part.strip() for part in argument.partition("="))
        problem = f"{argument!r} is not NAME=VALUE, with a name from: {', '.join(known)}"
        _require(bool(equals) and key in known, problem)
        _require(key not in values, f"{key} is given twice")
        value = values[key] = parse_duration(text)
        usable = 1e-12 <= value <= 1e12 or (value == 0 and key in _MAY_BE_ZERO)
        _require(usable, f"{key} must be above 0 (from 1e-12 to 1e12)")
    return values
