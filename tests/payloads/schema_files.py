"""XSD files for tests."""

from xmlpipeline.payloads import xsd_type


def schema(body, namespace=None, attributes=""):
    if namespace:
        attributes += f' targetNamespace="{namespace}" xmlns="{namespace}" elementFormDefault="qualified"'
    return f'<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" {attributes}>{body}</xs:schema>'


def element(name, content, model="sequence", attributes=""):
    inner = f"<xs:{model}>{content}</xs:{model}>{attributes}"
    return f'<xs:element name="{name}"><xs:complexType>{inner}</xs:complexType></xs:element>'


def text(name, more=""):
    return f'<xs:element name="{name}" type="xs:string" {more}/>'


def importing(location):
    """An XSD of <r>, which holds the <o> of `OTHER`."""
    where = f'schemaLocation="{location}"' if location else ""
    body = f'<xs:import namespace="urn:o" {where}/>' + element("r", '<xs:element ref="o:o"/>')
    return schema(body, "urn:t", 'xmlns:o="urn:o"')


OTHER = schema('<xs:element name="o" type="xs:int"/>', "urn:o")
DOCUMENT = '<r xmlns="urn:t"><o xmlns="urn:o">1</o></r>'


def write(directory, files, encoding="utf-8"):
    for name, content in files.items():
        (directory / name).parent.mkdir(exist_ok=True, parents=True)
        (directory / name).write_text(content, encoding=encoding)


def load(directory, files, encoding="utf-8"):
    """The type of <r> in the first file, with catalog.xml as its catalog if that is among them."""
    write(directory, files, encoding)
    catalog = directory / "catalog.xml" if "catalog.xml" in files else None
    return xsd_type(directory / next(iter(files)), "r", "ref", catalog)
