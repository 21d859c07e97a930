import pytest

from nudge_scheduler.errors import InputError
from nudge_scheduler.ingress.patterns import Selection
from nudge_scheduler.settings.sources import Sources

BYPASS = Selection(["GET /static/*", "/health", "/users/{id}/café"], [])
QUEUE_ONLY = Selection(["/api/cheap"], ["POST /render", "/api/*"])


@pytest.mark.parametrize(
    "target",
    [
        *("/static/../render", "/static/%2e%2E/render", "/static/%252e%252e/render"),
        *("/static/..%2frender", "/static/..;/render", "/static/..\\render", "/static/..%5crender"),
        *("/static/..%20/render", "/static/%c0%ae%c0%ae/render", "/static/%u002e%u002e/render"),
        *("/static/．．/render", "/static//../render", "/static/.", "//health", "/health/"),  # noqa: RUF001
        *("/healthy", "/HEALTH", "/health%00/x", "/health%3f/x", "/render?/health", "/health#/x"),
        *("/static%2fa", "/static/" + "a" * 2000, "/users/a/b/café"),
    ],
)
def test_an_ambiguous_or_different_path_is_not_bypassed(target):
    assert not BYPASS.bypasses("GET", target.encode(), {})


@pytest.mark.parametrize(
    "target",
    [
        *("/render", "/render/", "/RENDER", "//render", "/./render", "/a/../render", "/%72ender"),
        *("/render;x", "/render%20", "/render.", "/render#x", "/%2572ender", "/api", "/api/a/b"),
    ],
)
@pytest.mark.parametrize("method", ["POST", "post"])
def test_no_spelling_of_a_path_escapes_queue_only(method, target):
    assert not QUEUE_ONLY.bypasses(method, target.encode(), {})


def test_matching_requests_are_bypassed():
    for method, target in [
        ("GET", "/static/a/b.min.js?v=../1"),
        ("HEAD", "/static/my%20file"),
        ("POST", "/h%65alth"),
        ("GET", "/users/7/caf%C3%A9"),
    ]:
        assert BYPASS.bypasses(method, target.encode(), {})
        assert not BYPASS.bypasses(method, target.encode(), {b"x-original-url": b"/render"})
    assert not BYPASS.bypasses("POST", b"/static/a", {})
    assert all(QUEUE_ONLY.bypasses("GET", path, {}) for path in (b"/", b"/render", b"/api/cheap"))


def test_patterns_and_origins_as_settings(monkeypatch):
    monkeypatch.setenv("NUDGE_BYPASS", "get /a/*,/b /c, POST /d")
    flags = {"backend": ["http://a"], "cors_origin": ["HTTPS://App.test:443/"]}
    settings = Sources(flags).load()
    assert settings.bypass == ["GET /a/*", "/b", "/c", "POST /d"]
    assert settings.cors_origin == ["https://app.test"]
    for name, bad in (("bypass", "health"), ("queue_only", "/a?b"), ("cors_origin", "app.test")):
        with pytest.raises(InputError, match=f"--{name.replace('_', '-')}: must be"):
            Sources(flags | {name: [bad]}).load()
