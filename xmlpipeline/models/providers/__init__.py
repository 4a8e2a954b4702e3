"""One attempt at a model call, in each provider's protocol. A client is imported only if it is named."""
