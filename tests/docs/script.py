"""Plays the model for every page. Its answers come from the request, so they show what reached it."""

import json
import re

from celeriac.testing import Call, Failure, Reply

OUT_OF_CREDIT = "Are there tents left?"
_CALLS = {
    "Do we have tents?": Call("stock", {"item": "tent"}),
    "And stoves?": Call("stock", {"item": "stove"}),
    OUT_OF_CREDIT: Call("stock", {"item": "tent"}),
    "Refund $80 for order 17": Call("refund", {"order": 17, "dollars": 80}),
    "How many users are there?": Call("count_users"),
    "What have I ordered?": Call("my_orders"),
    "Make a video about tents": Call("render_video", {"script": "Tents"}),
    "Where is parcel P-88?": Call("track", {"parcel": "P-88"}),
}
_REPORTS = {
    "stock": "We have {} in stock.",
    "count_users": "There are {} active users.",
    "my_orders": "You ordered: {}.",
    "render_video": "Your video is at {}.",
}


class Script:
    def __init__(self):
        self.has_credit = True

    def __call__(self, request):
        messages = request["messages"]
        if images := json.dumps(messages).count("data:image/png;base64,"):
            return Call("tent_picture") if images == 1 else f"Yes, the {images} pictures show the same tent."
        last = messages[-1]["content"]
        if messages[-1]["role"] == "tool":
            if not self.has_credit:
                return Failure(429, "You exceeded your current quota", code="insufficient_quota")
            tool = messages[-2]["tool_calls"][0]["function"]["name"]
            return _REPORTS.get(tool, "{}").format(last.splitlines()[-1])
        return _CALLS.get(last) or _answer(messages[0]["content"], last, json.dumps(messages))


def _answer(instructions, prompt, everything):
    if "summar" in instructions.lower() and not instructions.startswith("You plan trips"):
        return "The user is planning a trip of five days."
    if "billing or delivery" in instructions:
        return "delivery" if "parcel" in prompt else "billing"
    if prompt == "What is my booking number?":
        return f"Your booking is {re.search(r'QX[0-9-]+', everything)[0]}."
    if "about roots" in prompt:
        return Reply("Under the frost, the roots keep their own slow time.", chunk_delay=0.03)
    if order := re.search(r"thanks for (order \d+)", prompt):
        return f"Thank you for {order[1]}!"
    return "Here is a plan. " * 40
