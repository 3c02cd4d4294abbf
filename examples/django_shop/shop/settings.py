"""For a trial on your own machine. PGHOST, PGPORT, PGUSER and PGPASSWORD say where PostgreSQL is."""

import os

SECRET_KEY = "for-this-example-only"
ALLOWED_HOSTS = ["localhost", "127.0.0.1"]
INSTALLED_APPS = ["shop"]
ROOT_URLCONF = "shop.urls"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": os.environ.get("PGDATABASE", "shop"),
        "OPTIONS": {"pool": {"min_size": 1, "max_size": 4}},
        # So that the pool hands out no connection that a restart of the database has broken.
        "CONN_HEALTH_CHECKS": True,
    }
}

CELERY_BROKER_URL = os.environ.get("CELERIAC_REDIS_URL", "redis://localhost:6379/0")
CELERY_BEAT_SCHEDULE = {
    "report": {
        "task": "celeriac.submit",
        "args": ("reporter", "How many orders are there of each status?"),
        "schedule": float(os.environ.get("REPORT_SECONDS", 3600)),
    }
}
