"""The agent of agents.yaml, written in code."""

import os

from shop import find_order

from celeriac import Agent

agent = Agent(
    id="support",
    instructions="You answer questions about orders. Look an order up before you say anything about it.",
    model={
        "provider": "openai",
        "name": os.environ.get("MODEL_NAME") or "gpt-5.4-mini",
        "base_url": os.environ.get("MODEL_URL") or "https://api.openai.com/v1",
    },
    tools=[find_order],
)
