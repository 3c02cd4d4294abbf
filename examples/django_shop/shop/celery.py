"""The project's Celery app, whose workers run agent jobs too."""

import os
from pathlib import Path

from celery import Celery

from celeriac_workers import register_tasks

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "shop.settings")

app = Celery("shop")
app.config_from_object("django.conf:settings", namespace="CELERY")
register_tasks(app, Path(__file__).parents[1] / "agents.yaml")
