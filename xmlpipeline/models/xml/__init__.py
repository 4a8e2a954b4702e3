"""The XML in which a model writes calls and answers under `protocol: xml`."""
