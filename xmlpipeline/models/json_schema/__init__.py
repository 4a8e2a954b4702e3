"""JSON Schemas that come from outside: reading them, and validating values against them."""
