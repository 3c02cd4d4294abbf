"""Programs that run in the peers' own virtual environment, where Celeriac is not installed."""
