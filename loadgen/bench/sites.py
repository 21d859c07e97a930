"""Generates a database for Datasette and a site for Wagtail, and keeps them for the next run."""

import contextlib
import random
import sqlite3
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from nudge_scheduler.errors import InputError

ORDERS, CUSTOMERS, PRODUCTS = 300_000, 20_000, 30
ARTICLES = 500
_SETTINGS = "magazine.settings.study"
MAGAZINE_SETTINGS = f"DJANGO_SETTINGS_MODULE={_SETTINGS}"

# Each text is appended to that file of a new `wagtail start` project.
_ADDITIONS = {
    "magazine/settings/study.py": """
from .base import *

DEBUG = False
SECRET_KEY = "only for a benchmark"
ALLOWED_HOSTS = ["127.0.0.1"]
INSTALLED_APPS += ["django.contrib.sitemaps", "rest_framework", "wagtail.api.v2"]
WAGTAILAPI_LIMIT_MAX = 200
""",
    "magazine/urls.py": """
from wagtail.api.v2.router import WagtailAPIRouter
from wagtail.api.v2.views import PagesAPIViewSet
from wagtail.contrib.sitemaps.views import sitemap

api = WagtailAPIRouter("wagtailapi")
api.register_endpoint("pages", PagesAPIViewSet)
urlpatterns = [path("sitemap.xml", sitemap), path("api/v2/", api.urls), *urlpatterns]
""",
    "home/models.py": """
from wagtail.fields import RichTextField

class Article(Page):
    body = RichTextField()
    api_fields = ["body"]
""",
    "home/templates/home/article.html": """
{% extends "base.html" %}
{% load wagtailcore_tags %}
{% block content %}
<h1>{{ page.title }}</h1>
{{ page.body|richtext }}
{% for other in page.get_next_siblings.live|slice:":5" %}
<a href="{% pageurl other %}">{{ other.title }}</a>
{% endfor %}
{% endblock %}
""",
}
_WRITE_ARTICLES = f"""
from django.db import transaction
from django.utils.lorem_ipsum import paragraphs
from home.models import Article, HomePage

home = HomePage.objects.get()
with transaction.atomic():
    for number in range(1, {ARTICLES} + 1):
        body = "<p>" + "</p><p>".join(paragraphs(8)) + "</p>"
        home.add_child(instance=Article(title="Article %d" % number, body=body))
"""


def _cached(folder: Path, build: Callable[[Path], None]) -> Path:
    """Build a folder unless it exists. One that is half built never gets the name."""
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            (draft := Path(scratch, "draft")).mkdir()
            build(draft)
            draft.rename(folder)
    return folder.absolute()


def orders(cache: Path) -> Path:
    """Return a SQLite file with one large table."""
    rng = random.Random(0)

    def row(number: int) -> tuple[object, ...]:
        who, what = rng.randint(1, CUSTOMERS), rng.randint(1, PRODUCTS)
        region = rng.choice(["north", "south", "east", "west"])
        status = rng.choice(["placed", "paid", "shipped", "returned"])
        return number, who, what, region, status, rng.randint(1, 10), rng.randint(100, 9999) / 100

    def build(folder: Path) -> None:
        with contextlib.closing(sqlite3.connect(folder / "shop.db")) as database, database:
            database.execute(
                "CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, product INTEGER,"
                " region TEXT, status TEXT, quantity INTEGER, price REAL)"
            )
            rows = map(row, range(1, ORDERS + 1))
            database.executemany("INSERT INTO orders VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            database.execute("CREATE INDEX by_customer ON orders (customer)")

    return _cached(cache / "datasette", build) / "shop.db"


def magazine(cache: Path, python: str) -> Path:
    """Return the folder of a Wagtail project with articles, a sitemap and the pages API."""

    def build(folder: Path) -> None:
        def run(*words: str) -> None:
            command = python, *words
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
            if done.returncode:
                raise InputError(f"the Wagtail site could not be built:\n{done.stderr}")

        run("-m", "wagtail.bin.wagtail", "start", "magazine", ".")
        for name, text in _ADDITIONS.items():
            with (folder / name).open("a") as file:
                file.write(text)
        run("manage.py", "makemigrations", "home", f"--settings={_SETTINGS}")
        run("manage.py", "migrate", f"--settings={_SETTINGS}")
        run("manage.py", "shell", "-c", _WRITE_ARTICLES, f"--settings={_SETTINGS}")

    return _cached(cache / "wagtail", build)
