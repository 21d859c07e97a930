"""OpenTelemetry tracing. Only `environment` may be imported while tracing is off."""
