"""Django's own Redis cache, and sessions kept in it."""

import os

import django
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import caches

BACKEND = "django.core.cache.backends.redis.RedisCache"
URL = os.environ["REDIS_URL"]

settings.configure(
    SECRET_KEY="for a test",
    CACHES={
        "default": {"BACKEND": BACKEND, "LOCATION": URL},
        "pages": {"BACKEND": BACKEND, "LOCATION": f"{URL}/3"},
    },
)
django.setup()
cache, pages = caches["default"], caches["pages"]

assert cache.add("user", {"name": "Zoë"}) and not cache.add("user", None)
assert cache.get("user") == {"name": "Zoë"}
assert cache.get_or_set("visits", 1) == 1 and cache.incr("visits", 4) == 5
assert cache.touch("visits", None) and not cache.touch("missing", 60)

rows = {f"row:{number}": [number] * 3 for number in range(100)}
assert cache.set_many(rows, timeout=600) == []
assert cache.get_many([*rows, "missing"]) == rows
cache.delete_many(list(rows)[1:])
assert cache.get_many(rows) == {"row:0": [0, 0, 0]}

session = SessionStore()
session["basket"] = [1, 2]
session.save()
assert SessionStore(session.session_key)["basket"] == [1, 2]

pages.set("home", "<p>")
cache.clear()
assert not cache.has_key("user") and not cache.has_key("row:0")
assert pages.get("home") == "<p>"
