<?xml version="1.0" encoding="UTF-8"?>
<invoice xmlns="urn:example:invoice" xmlns:p="urn:example:party" number="INV-1002">
  <issued>2030-02-01</issued>
  <seller>
    <p:name>Example Stationery</p:name>
    <p:vatId>DE123456789</p:vatId>
  </seller>
  <costCentre>unknown</costCentre>
  <line><item>Paper</item><price>19.90</price></line>
  <total currency="EUR">19.90</total>
</invoice>
