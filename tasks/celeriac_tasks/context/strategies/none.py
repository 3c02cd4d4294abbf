"""Strategy `none`."""

from celeriac_tasks.context.draft import Draft, Setup


class KeepAll:
    """Shortens nothing, so a request that outgrows the window fails its run."""

    def __init__(self, setup: Setup) -> None:
        """It has no settings."""

    def shape(self, draft: Draft) -> None:
        """The context is sent as it is."""
