"""The labelled, lazy operations. They join transforms, restoration, tiles and files."""
