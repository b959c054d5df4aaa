"""Pipelines: the YAML document, its schema, the steps, and the runner. A thin layer over the API."""
