"""Advice about `--affinity`: when to set it, and when it names a field that no request has."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from nudge_scheduler.control.advice.wording import Spelling
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.key_changes import Sample, fit_change_cost
from nudge_scheduler.learning.sizes.features import Source
from nudge_scheduler.learning.sizes.screening import CATEGORY
from nudge_scheduler.policy.affinity import RecentKeys
from nudge_scheduler.units import format_duration

_LEAST_REQUESTS = 30
_FIELDS_TRIED, _MOST_VALUES = 6, 32
_LEAST_SHARE = 0.1  # of the slot time, for the changes to be worth advice


def key_changes(records: Sequence[RequestRecord], say: Spelling) -> Iterator[str | None]:
    """For each likely field, yield advice if requests are slow after its value has changed."""
    served = sorted((r for r in records if r.representative), key=lambda r: r.started or 0)
    # A feature with a space in its name is a length or a count, and not a field's own value.
    names = Counter(name for r in served for name in r.features.feature_map if " " not in name)
    likely = (name for name, count in names.items() if count >= _LEAST_REQUESTS)
    for name in sorted(likely, key=lambda name: not name.endswith(CATEGORY))[:_FIELDS_TRIED]:
        having = [record for record in served if name in record.features.feature_map]
        varies = 1 < len({each.features.feature_map[name] for each in having}) <= _MOST_VALUES
        yield _advice_on(name, having, say) if varies else None


def no_affinity_keys(records: Sequence[RequestRecord], source: Source, say: Spelling) -> str | None:
    if len(records) < _LEAST_REQUESTS or any(record.affinity_key for record in records):
        return None
    return (
        f"None of the last {len(records):,} requests had the field that "
        f"{say('affinity', str(source))} names, so it has no effect. Check its source and name."
    )


def _advice_on(name: str, records: Sequence[RequestRecord], say: Spelling) -> str | None:
    samples, recent = [], defaultdict[object, RecentKeys](RecentKeys)
    for record in records:
        value = str(record.features.feature_map[name])
        recency = recent[record.served_by].use(value)
        samples.append(Sample(value, recency, record.size, record.prediction.steady_size))
    if not (fitted := fit_change_cost(samples)):
        return None
    changes = sum(fitted.is_cold(each.recency) for each in samples)
    if changes * fitted.cost < _LEAST_SHARE * sum(each.size for each in samples):
        return None
    field = name.removesuffix(CATEGORY)
    flag = say("affinity", f"query:{field}")
    if records[-1].features.values[0]:  # It has a body.
        flag = f"{say('affinity', f'json:{field}')} (or query:{field}, if it is in the URL)"
    return (
        f"A request takes {format_duration(fitted.cost)} longer when its backend has to change to "
        f"another {field}, as {changes:,} of the last {len(samples):,} did. Add {flag} to keep "
        "requests with the same value together."
    )
