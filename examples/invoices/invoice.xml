<?xml version="1.0" encoding="UTF-8"?>
<invoice xmlns="urn:example:invoice" xmlns:p="urn:example:party" number="INV-1001">
  <issued>2030-01-31</issued>
  <seller>
    <p:name>Example Stationery</p:name>
    <p:vatId>DE123456789</p:vatId>
  </seller>
  <costCentre>unknown</costCentre>
  <line unit="box"><item>Paper</item><quantity>02</quantity><price>19.90</price></line>
  <note>The toner follows on Monday.</note>
  <!-- At the price that was agreed in December. -->
  <line><item>Toner</item><quantity>1</quantity><price>60.20</price></line>
  <total currency="EUR">100.00</total>
</invoice>
