from celeriac import ToolContext
from tests.queue.tools import TOOLS as QUEUE_TOOLS


def measure_token(context: ToolContext) -> int:
    """The length of the caller's token."""
    return len(context.deps["token"])


TOOLS = [*QUEUE_TOOLS, measure_token]
