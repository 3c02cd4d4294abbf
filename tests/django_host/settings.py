"""One database by two routes: connections that Django would keep for good, and a pool of 4."""

_DATABASE = {"ENGINE": "django.db.backends.postgresql", "NAME": "postgres"}
INSTALLED_APPS = ["shop"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {
    "default": {**_DATABASE, "CONN_MAX_AGE": None, "OPTIONS": {"application_name": "unpooled"}},
    "pooled": {**_DATABASE, "OPTIONS": {"pool": {"min_size": 1, "max_size": 4, "timeout": 20}}},
}
