"""A durable actor-model runtime for agents that exchange schema-validated messages."""
