"""Pipelines: the YAML document, its schema, and the runner. A thin layer over the steps."""
