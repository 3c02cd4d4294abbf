"""Images and documents that go to a model beside text."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Attachment:
    """An image or a PDF, for a prompt or a tool's result."""

    data: bytes = field(repr=False)
    media_type: str
    """Such as `image/png` or `application/pdf`."""
    name: str = ""
    """A file name, which some providers show to the model."""
