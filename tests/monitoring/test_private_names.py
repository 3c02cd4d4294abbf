"""A Flower that lacks a name that Celeriac uses."""

from types import SimpleNamespace

import pytest
from flower import command, urls

from celeriac import ConfigError
from celeriac_workers.monitoring import private


def test_installed_flower_has_all_that_the_runs_tab_needs():
    assert private.PAGES.fits(private._Layout(urls.settings["template_path"]))


def test_missing_name_that_flower_cannot_run_without_is_named(monkeypatch):
    monkeypatch.delattr(command, "apply_env_options")
    with pytest.raises(ConfigError, match="apply_env_options"):
        private.read_environment()


def test_other_templates_and_state_cost_only_the_features_that_use_them(tmp_path, caplog):
    server = object.__new__(private.Server)
    server.application = server._flower = SimpleNamespace(settings={"template_path": tmp_path})

    for _ in range(2):
        assert not server.add_runs_tab([], {})
        assert server.tasks_of("run", 10) == []
        server.inspect_newcomers()

    assert len(caplog.records) == 3 and "there is no Runs tab" in caplog.text
