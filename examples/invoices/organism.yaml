organism: {name: invoices}

agents:
  - name: inbox
    description: Checks an invoice's total, and gives it a cost centre
    schema: invoice.xsd
    handler: invoice_handlers.inbox
    peers: [payment]

  - name: payment
    description: Passes on the invoices that a person has approved
    schema: invoice.xsd
    handler: invoice_handlers.payment
    approval: true
    peers: [ledger]

  - name: ledger
    description: Files an invoice in the folder LEDGER, and answers with a receipt
    schema: invoice.xsd
    reply_schema: receipt.xsd
    handler: invoice_handlers.ledger
