"""Settings for the whole suite: repeatable property tests."""

from hypothesis import HealthCheck, settings

settings.register_profile(
    "glmmx", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("glmmx")
