"""A Django app that sends the file named by the variable DOWNLOAD."""

import os
from importlib import import_module

# Django has no type annotations, so its modules are imported as untyped objects.
conf, http, urls, wsgi = (
    import_module(f"django.{name}") for name in ("conf", "http", "urls", "core.wsgi")
)


def file(request: object) -> object:
    return http.FileResponse(open(os.environ["DOWNLOAD"], "rb"))


conf.settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1"])
urlpatterns = [urls.path("file", file)]
app = wsgi.get_wsgi_application()
