"""Payloads as classes, XSD, XML and JSON."""
