organism: {name: documents}
agents:
  - {name: passer, schema: ledger.xsd, handler: documents_handlers.passer, peers: [editor]}
  - {name: editor, schema: ledger.xsd, handler: documents_handlers.editor, peers: [checker, keeper]}
  - {name: checker, schema: ledger.xsd, handler: documents_handlers.checker}
  - {name: keeper, schema: ledger.xsd, handler: documents_handlers.keeper}
