"""What a function returned or raised, as JSON text and back."""

from xmlpipeline.serialization.classes import Unreadable
from xmlpipeline.serialization.codec import Codec
from xmlpipeline.serialization.values import Unstorable

__all__ = ["Codec", "Unreadable", "Unstorable"]
