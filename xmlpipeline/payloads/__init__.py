"""Payloads as classes, XSD, XML and JSON."""

from xmlpipeline.payloads.base import Payload, PayloadType
from xmlpipeline.payloads.catalog import TypeCatalog
from xmlpipeline.payloads.classes import class_type
from xmlpipeline.payloads.decoding import decode_text
from xmlpipeline.payloads.document import Copies, Document, DocumentType
from xmlpipeline.payloads.envelope import ENVELOPE_XSD, read_envelope, write_envelope
from xmlpipeline.payloads.file import File
from xmlpipeline.payloads.inline import ANY_RESULT, TEXT_REPLY, AnyResult, inline_type
from xmlpipeline.payloads.parsing import parse_json, parse_xml
from xmlpipeline.payloads.plain_text import sole_text_field
from xmlpipeline.payloads.problems import SchemaError
from xmlpipeline.payloads.secret import Secret
from xmlpipeline.payloads.xsd import XsdLoader, xsd_type
