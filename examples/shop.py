"""The agent's one tool."""

from celeriac import ToolError, tool

ORDERS = {17: {"item": "teapot", "status": "shipped"}}


@tool(idempotent=True)
def find_order(number: int) -> dict[str, str]:
    """Look up an order by its number."""
    if number not in ORDERS:
        raise ToolError(f"There is no order {number}")
    return ORDERS[number]
