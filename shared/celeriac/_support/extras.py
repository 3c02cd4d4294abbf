"""Says how to install an extra, in the manual's words."""


def how_to_install(extra: str) -> str:
    """Celeriac is on no package index, where its name could fetch something else."""
    return f"in Celeriac's checkout, run pip install '.[{extra}]'"
