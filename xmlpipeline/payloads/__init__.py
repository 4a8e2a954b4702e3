"""Payloads as classes, XSD, XML and JSON."""

from xmlpipeline.payloads.base import Payload, PayloadType
from xmlpipeline.payloads.catalog import TypeCatalog
from xmlpipeline.payloads.classes import class_type
from xmlpipeline.payloads.decoding import decode_text
from xmlpipeline.payloads.envelope import ENVELOPE_XSD, read_envelope, write_envelope
from xmlpipeline.payloads.inline import TEXT_REPLY, inline_type
from xmlpipeline.payloads.parsing import parse_json, parse_xml
from xmlpipeline.payloads.plain_text import sole_text_field
from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.secret import Secret
from xmlpipeline.payloads.xsd import xsd_type

__all__ = [
    "ENVELOPE_XSD",
    "TEXT_REPLY",
    "Payload",
    "PayloadType",
    "SchemaError",
    "Secret",
    "TypeCatalog",
    "class_type",
    "decode_text",
    "inline_type",
    "parse_json",
    "parse_xml",
    "read_envelope",
    "sole_text_field",
    "write_envelope",
    "xsd_type",
]
