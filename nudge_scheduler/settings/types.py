"""The types of settings. Each parses a flag, an environment variable and a TOML key alike."""

import contextlib
import ipaddress
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, TypeAdapter, ValidationError

from nudge_scheduler.backends.spec import BackendSpec
from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.origin import check_url, socket_path
from nudge_scheduler.http.head import HOP_BY_HOP, TOKEN
from nudge_scheduler.ingress.patterns import check_pattern
from nudge_scheduler.ingress.tenancy import Network, check_rule, check_source, check_weight
from nudge_scheduler.jobs.webhook_rules import check_prefix, key_in
from nudge_scheduler.learning.fitting import POLICIES
from nudge_scheduler.learning.sizes.features import Source
from nudge_scheduler.learning.target import Target
from nudge_scheduler.units import Address, UnixAddress, parse_bytes, parse_duration

T = TypeVar("T")


@dataclass(frozen=True)
class Shown:
    """The placeholder in --help."""

    metavar: str


def _from_text(parse: Callable[[str], Any]) -> BeforeValidator:
    def validate(value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("must not be true or false")
        return parse(value) if isinstance(value, str) else value

    return BeforeValidator(validate)


def parse_threshold(text: str) -> float:
    return math.inf if text.strip().lower() in ("inf", "infinity") else parse_duration(text)


def parse_deadline(text: str) -> float | Literal["auto"]:
    word = text.strip().lower()
    return "auto" if word == "auto" else math.inf if word == "none" else parse_threshold(text)


def _check_deadline(value: Any) -> Any:
    with contextlib.suppress(InputError):
        if (deadline := parse_deadline(str(value))) == "auto" or float(deadline) > 0:
            return deadline
    raise ValueError("must be a duration above 0, auto or none")


def _check_slots(value: Any) -> Any:
    if (word := str(value).strip().lower()) == "auto":
        return word
    try:
        return _SLOTS.validate_python(value)
    except ValidationError as error:
        raise ValueError(
            f"{error.errors()[0]['msg'].removeprefix('Value error, ')}, or be auto"
        ) from None


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return value if isinstance(value, list | tuple) else [value]


def _matching(pattern: str, requirement: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(requirement)
        return text

    return AfterValidator(check)


def _as_lines(value: Any) -> Any:
    """Split text at newlines only, because a header's value may contain commas and spaces."""
    return list(filter(str.strip, value.splitlines())) if isinstance(value, str) else value


def _check_header(header: SecretStr) -> SecretStr:
    text = header.get_secret_value().strip()
    if not (match := re.fullmatch(rf"({TOKEN}):[^\x00-\x08\x0a-\x1f\x7f]*", text)):
        raise ValueError("must be 'NAME: VALUE', on one line")
    if match[1].lower().encode() in HOP_BY_HOP:
        raise ValueError(f"{match[1]} is set by the scheduler")
    return SecretStr(text)


def _check_secret(secret: SecretStr) -> SecretStr:
    key_in(secret.get_secret_value())
    return secret


def _as_patterns(value: Any) -> Any:
    """Split text at commas and spaces, except for the space that follows a method."""
    return re.findall(r"(?:[A-Za-z-]+ +)?[^\s,]+", value) if isinstance(value, str) else value


def _as_pairs(value: Any) -> Any:
    """Return NAME=VALUE items from a TOML table, or from text split at commas and newlines."""
    if isinstance(value, dict):
        return [f"{name}={each}" for name, each in value.items()]
    if isinstance(value, str):
        return [pair.strip() for pair in re.split(r"[,\n]", value) if pair.strip()]
    return value


def _check_origin(text: str) -> str:
    origin = text.lower().removesuffix("/")
    if not re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://[a-z0-9._:\[\]-]+", origin):
        raise ValueError("must be an origin such as https://app.example, with no path, or *")
    return re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin)


def _check_policy(name: str) -> str:
    if name not in POLICIES:
        raise ValueError(f"must be one of {', '.join(POLICIES)}")
    return name


def _check_goal(value: Any) -> str:
    with contextlib.suppress(InputError):
        if Target.parse(str(value)).kind != "tail":
            return str(value)
    raise ValueError("must be a percentile (p99), a deadline (2s) or mean")


def _parse_listen(value: object) -> Address | UnixAddress:
    if not (text := str(value).strip()).startswith("unix:"):
        return Address.parse(text)
    if not socket_path(text):
        raise ValueError("needs a path after unix:, such as unix:/run/nudge/proxy.sock")
    return UnixAddress(socket_path(check_url(text)))


_PERIOD = Field(le=10 * 365 * 86400, allow_inf_nan=False)

Many = Annotated[list[T], BeforeValidator(_as_list)]
Count = Annotated[int, _from_text(str.strip), Field(le=10**9), Shown("N")]
_SLOTS = TypeAdapter[int](Annotated[Count, Field(ge=1)])
Slots = Annotated[int | Literal["auto"], BeforeValidator(_check_slots), Shown("N|auto")]
Pause = Annotated[float, _from_text(parse_duration), Field(ge=0), _PERIOD, Shown("DURATION")]
Duration = Annotated[Pause, Field(gt=0)]
Threshold = Annotated[float, _from_text(parse_threshold), Field(gt=0), Shown("DURATION")]
Deadline = Annotated[
    float | Literal["auto"], BeforeValidator(_check_deadline), Shown("DURATION|auto")
]
Bytes = Annotated[int, _from_text(parse_bytes), Field(gt=0), Shown("BYTES")]
Listen = Annotated[Address, BeforeValidator(lambda v: Address.parse(str(v))), Shown("HOST:PORT")]
ListenOrUnix = Annotated[Address | UnixAddress, BeforeValidator(_parse_listen), Shown("ADDRESS")]
Url = Annotated[str, AfterValidator(lambda text: str(BackendSpec.parse(text))), Shown("URL")]
AppName = Annotated[
    str, _matching(r"[\w.]+:[\w.]+", "must be MODULE:NAME, such as main:app"), Shown("MODULE:NAME")
]
Cidr = Annotated[
    Network, BeforeValidator(lambda v: ipaddress.ip_network(str(v), strict=False)), Shown("CIDR")
]
File = Annotated[str, Field(min_length=1), Shown("FILE")]
PolicyName = Annotated[str, AfterValidator(_check_policy), Shown("|".join(POLICIES))]
Goal = Annotated[str, BeforeValidator(_check_goal), Shown("GOAL")]
Rate = Annotated[float, _from_text(str.strip), Field(gt=0, allow_inf_nan=False), Shown("RATE")]
Route = Annotated[str, _matching("/.*", "must start with '/'"), Shown("PATTERN")]
UrlPath = Annotated[str, _matching("/[!-~]*", "must start with '/', and be ASCII with no spaces")]
Name = Annotated[str, _matching(r"[\w.:-]+", "must be letters, digits and any of _ . : -")]
Feature = Annotated[Source, BeforeValidator(lambda v: Source.parse(str(v))), Shown("PLACE:NAME")]
Header = Annotated[SecretStr, AfterValidator(_check_header), Shown("'NAME: VALUE'")]
Headers = Annotated[list[Header], BeforeValidator(_as_lines)]
Pattern = Annotated[str, AfterValidator(check_pattern), Shown("PATTERN")]
Patterns = Annotated[list[Pattern], BeforeValidator(_as_patterns)]
WebOrigin = Annotated[str, AfterValidator(_check_origin), Shown("ORIGIN")]
Tenant = Annotated[str, AfterValidator(check_source), Shown("header:NAME|ip")]
Weight = Annotated[str, AfterValidator(check_weight), Shown("NAME=W")]
Weights = Annotated[list[Weight], BeforeValidator(_as_pairs)]
Rule = Annotated[str, AfterValidator(check_rule), Shown("PATTERN=LEVEL")]
Rules = Annotated[list[Rule], BeforeValidator(_as_pairs)]
UrlPrefix = Annotated[str, AfterValidator(check_prefix), Shown("URL-PREFIX")]
SigningSecret = Annotated[SecretStr, AfterValidator(_check_secret), Shown("whsec_...")]
