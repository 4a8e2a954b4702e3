"""A schema, a document that uses much of what XML allows, and XML signatures for it."""

import base64
import hashlib

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from lxml import etree

DSIG = "http://www.w3.org/2000/09/xmldsig#"
KEY = Ed25519PrivateKey.generate()

SCHEMA = """<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"
    xmlns="urn:bill" targetNamespace="urn:bill" elementFormDefault="qualified">
  <xs:element name="bill"><xs:complexType>
    <xs:sequence>
      <xs:element name="buyer" type="party"/>
      <xs:element name="seller" type="party" minOccurs="0"/>
      <xs:choice minOccurs="0" maxOccurs="unbounded">
        <xs:element ref="line"/><xs:element name="remark" type="prose"/>
      </xs:choice>
      <xs:element name="terms" type="xs:string" default="net" minOccurs="0"/>
      <xs:element name="due" type="xs:date" nillable="true" minOccurs="0"/>
      <xs:element name="total" type="xs:decimal"/>
      <xs:any namespace="##other" processContents="lax" minOccurs="0" maxOccurs="unbounded"/>
    </xs:sequence>
    <xs:attribute name="unit" default="EUR"/><xs:attribute name="paid" type="xs:boolean"/>
  </xs:complexType></xs:element>
  <xs:element name="line"><xs:complexType>
    <xs:sequence>
      <xs:element name="sku" type="xs:token"/><xs:element name="count" type="xs:int"/>
    </xs:sequence>
    <xs:attribute name="note"/>
  </xs:complexType></xs:element>
  <xs:complexType name="party">
    <xs:sequence><xs:element name="name" type="xs:string"/></xs:sequence>
  </xs:complexType>
  <xs:complexType name="firm"><xs:complexContent><xs:extension base="party">
    <xs:sequence><xs:element name="vat" type="xs:string"/></xs:sequence>
  </xs:extension></xs:complexContent></xs:complexType>
  <xs:complexType name="prose" mixed="true"><xs:choice minOccurs="0" maxOccurs="unbounded">
    <xs:element name="b" type="xs:string"/><xs:element name="i" type="xs:string"/>
  </xs:choice></xs:complexType>
</xs:schema>"""

BILL = """<?xml-stylesheet href="bill.css"?><!-- before --><p:bill xmlns:p="urn:bill" \
xmlns:unused="urn:unused" \
xmlns:i="http://www.w3.org/2001/XMLSchema-instance" paid="0" i:schemaLocation="urn:bill bill.xsd">
  <p:buyer i:type="p:firm"><p:name> Zoë &amp; Co&#13;\u0085</p:name><p:vat>F<!-- split -->R1</p:vat></p:buyer>
  <!-- first -->
  <p:line note="a&#9;b&#10;"><p:sku> A </p:sku><p:count>+01</p:count></p:line>
  <p:remark>Pay <p:i>now</p:i>, <p:b>please</p:b> <p:i>do</p:i>!</p:remark>
  <line xmlns="urn:bill"><?audit ok?><sku>B</sku><count>02</count></line>
  <p:terms/>
  <p:due i:nil="1"/>
  <p:total>019.90</p:total>
  <x:extra xmlns:x="urn:x" x:a="1"><plain>unused:text</plain></x:extra>
</p:bill><!-- after -->"""


def canonical(xml):
    return etree.tostring(etree.fromstring(xml).getroottree(), method="c14n")


def _digest(root, exclusive):
    text = etree.tostring(root.getroottree(), method="c14n", exclusive=exclusive, with_comments=False)
    return base64.b64encode(hashlib.sha256(text).digest()).decode()


def signed(xml, exclusive):
    """`xml` with an enveloped signature of the whole document, as the root's last child."""
    method = "2001/10/xml-exc-c14n#" if exclusive else "TR/2001/REC-xml-c14n-20010315"
    signature = f"""<ds:Signature xmlns:ds="{DSIG}"><ds:SignedInfo>
      <ds:CanonicalizationMethod Algorithm="http://www.w3.org/{method}"/>
      <ds:SignatureMethod Algorithm="http://www.w3.org/2021/04/xmldsig-more#eddsa-ed25519"/>
      <ds:Reference URI=""><ds:Transforms>
        <ds:Transform Algorithm="{DSIG}enveloped-signature"/><ds:Transform Algorithm="http://www.w3.org/{method}"/>
      </ds:Transforms><ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/>
      <ds:DigestValue>{_digest(etree.fromstring(xml), exclusive)}</ds:DigestValue></ds:Reference>
    </ds:SignedInfo><ds:SignatureValue/></ds:Signature>"""
    head, end, tail = xml.rpartition("</")
    root = etree.fromstring(head + signature + end + tail)
    info, value = root[-1]
    value.text = base64.b64encode(KEY.sign(etree.tostring(info, method="c14n", exclusive=exclusive)))
    return etree.tostring(root.getroottree(), encoding="unicode")


def verifies(xml, exclusive):
    """Whether the document has the signed digest. Raises if that digest's own signature is broken."""
    root = etree.fromstring(xml)
    info, value = signature = root.find(f"{{{DSIG}}}Signature")
    text = etree.tostring(info, method="c14n", exclusive=exclusive)
    KEY.public_key().verify(base64.b64decode(value.text), text)
    digest = info.findtext(f".//{{{DSIG}}}DigestValue")
    root.remove(signature)
    return digest == _digest(root, exclusive)
