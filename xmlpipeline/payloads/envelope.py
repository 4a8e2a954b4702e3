"""A message as one XML document: its addressing around its payload."""

import attrs
from lxml import etree

from xmlpipeline.payloads.escaping import XML_SPACE, escape_text, unescape
from xmlpipeline.payloads.parsing import document_text, parse_xml
from xmlpipeline.payloads.problems import invalid
from xmlpipeline.payloads.violations import violations

ENVELOPE_XSD = """\
<?xml version="1.0" encoding="UTF-8"?>
<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema">
  <xs:element name="envelope">
    <xs:annotation>
      <xs:documentation>
        One message with its addressing. A client gives to, payload and, to continue a thread,
        thread_id. The runtime sets id, from, timestamp and parent_id, whatever a client puts there.
      </xs:documentation>
    </xs:annotation>
    <xs:complexType>
      <xs:all>
        <xs:element name="id" type="name" minOccurs="0"/>
        <xs:element name="thread_id" type="name" minOccurs="0"/>
        <xs:element name="from" type="name" minOccurs="0"/>
        <xs:element name="to" type="name"/>
        <xs:element name="timestamp" type="xs:dateTime" minOccurs="0"/>
        <xs:element name="parent_id" type="name" minOccurs="0"/>
        <xs:element name="payload">
          <xs:annotation>
            <xs:documentation>One element, checked against the receiver's own schema.</xs:documentation>
          </xs:annotation>
          <xs:complexType>
            <xs:sequence>
              <xs:any processContents="skip"/>
            </xs:sequence>
          </xs:complexType>
        </xs:element>
      </xs:all>
    </xs:complexType>
  </xs:element>
  <xs:simpleType name="name">
    <xs:restriction base="xs:token">
      <xs:minLength value="1"/>
    </xs:restriction>
  </xs:simpleType>
</xs:schema>
"""


@attrs.frozen
class Envelope:
    """What a client may say of a message. The sender is not among it."""

    to: str
    thread_id: str | None
    payload: etree._Element
    """Not yet checked against any schema."""


def read_envelope(element: etree._Element) -> Envelope | None:
    """None if `element` is not an `<envelope>`. Raises `Invalid` if it is one, and fails `ENVELOPE_XSD`."""
    if element.tag != "envelope":
        return None
    # Compiled for each call, which is cheap: a shared schema would mix the errors of two threads.
    schema = etree.XMLSchema(etree.fromstring(ENVELOPE_XSD.encode()))
    if not schema(element):
        raise invalid("envelope", violations(schema, element))
    to, thread_id = (
        unescape(str(element.xpath(f"string({name})")).strip(XML_SPACE)) for name in ("to", "thread_id")
    )
    payload = element.findall("payload")[0]
    if len(payload) == 1:
        return Envelope(to, thread_id or None, payload[0])
    # The comments and processing instructions beside the element are part of its document.
    return Envelope(to, thread_id or None, parse_xml("".join(map(document_text, payload)), comments=True))


def write_envelope(
    *, id: str, thread_id: str, sender: str, to: str, timestamp: str, parent_id: str | None, payload_xml: str
) -> str:
    """The envelope around `payload_xml`, which is a `Payload`'s `xml` or `shown_xml`."""
    header = {
        "id": id,
        "thread_id": thread_id,
        "from": sender,
        "to": to,
        "timestamp": timestamp,
        "parent_id": parent_id,
    }
    elements = "".join(f"<{name}>{escape_text(text)}</{name}>" for name, text in header.items() if text)
    return f"<envelope>{elements}<payload>{payload_xml}</payload></envelope>"
