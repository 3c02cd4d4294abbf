"""Tools that use the ORM, one plain and one async."""

from django.db.models import Count

from celeriac import ToolContext, ToolError
from shop.models import Order


def order_status(number: int, ctx: ToolContext) -> str:
    """The status of one of this customer's orders."""
    order = Order.objects.filter(pk=number, customer=ctx.deps["customer"]).first()
    if order is None:
        raise ToolError(f"This customer has no order {number}.")
    return order.status


async def count_orders() -> dict[str, int]:
    """The number of orders of each status."""
    counts = Order.objects.values_list("status").annotate(Count("id"))
    return {status: count async for status, count in counts}
