"""Estimates a job's size, for its record in the store and for each of its attempts."""

import math
from typing import Any

from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.jobs.model import Job
from nudge_scheduler.learning.sizes.estimator import Prediction, SizeEstimator
from nudge_scheduler.learning.sizes.extraction import FeatureMap
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import Estimate, SizeClass
from nudge_scheduler.policy.ranks import Policy


def record_of(job: Job, estimator: SizeEstimator, feature_map: FeatureMap | None) -> RequestRecord:
    """Build the request record for an attempt at a job.

    The feature map is not stored, so a job loaded from the store keeps its earlier estimate.
    """
    features = Features(job.method, job.path, job.hint, job.features, feature_map or {})
    if feature_map is None and job.estimated_size is not None:
        route = estimator.read(features).route
        return RequestRecord(features, Prediction(Estimate(job.estimated_size), route=route))
    prediction = estimator.read(features)
    return RequestRecord(
        features,
        Prediction(prediction.estimate, route=prediction.route)
        if feature_map is None
        else prediction,
    )


def size_fields(estimate: Estimate, size_class: SizeClass) -> dict[str, Any]:
    size = None if math.isnan(estimate.size) else estimate.size
    return {"estimated_size": size, "size_class": size_class.label}


def sized(job: Job, estimate: Estimate, policy: Policy) -> Job:
    """Return the job with its size and class. Setting them before it is stored saves a write."""
    return job.becomes(job.state, **size_fields(estimate, policy.place(estimate).size_class))
