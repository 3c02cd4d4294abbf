"""Images and documents that go to a model beside text."""

from celeriac.attachments.attachment import Attachment

__all__ = ["Attachment"]
